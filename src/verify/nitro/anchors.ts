/** AWS's root for Nitro Enclaves and NitroTPM. */
import { type Anchor, anchor } from '../x509/anchor.ts';

export const AWS_ANCHORS: Anchor[] = [
  anchor({
    subject: 'C=US, O=Amazon, OU=AWS, CN=aws.nitro-enclaves',
    serial: 'f93175681b90afe11d46ccb4e4e7f856',
    validity: ['2019-10-28T13:28:05Z', '2049-10-28T14:28:05Z'],
    sha256: '641a0321a3e244efe456463195d606317ed7cdcc3c1756e09893f3c68f79bb5b',
    key: [
      'MHYwEAYHKoZIzj0CAQYFK4EEACIDYgAE/AJU66YIwfNocOKa2pC+RjgyknNuiUv/9nLZiURLUFHlNKSx9tvjwLxYGjK3sXYHDt4S1po/6iEb',
      'ZudSz33R3QlfbxNw9BcIQ9ncEAEh5M9jASgJZkSHyXlihDBNxT/0',
    ],
  }),
];
