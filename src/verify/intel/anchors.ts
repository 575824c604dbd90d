/** Intel's root for SGX and TDX. */
import { type Anchor, anchor } from '../x509/anchor.ts';

export const INTEL_ANCHORS: Anchor[] = [
  anchor({
    subject: 'CN=Intel SGX Root CA, O=Intel Corporation, L=Santa Clara, ST=CA, C=US',
    serial: '22650cd65a9d3489f383b49552bf501b392706ac',
    validity: ['2018-05-21T10:45:10Z', '2049-12-31T23:59:59Z'],
    sha256: '44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3',
    key: [
      'MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEC6nEwMDIYZOj/iPWsCzaEKi71OiOSLRFhWGjbnBVJfVnkY4u3IjkDYYL0MxO4mqsyYjlBalT',
      'VYxFP2sJBK5zlA==',
    ],
  }),
];
