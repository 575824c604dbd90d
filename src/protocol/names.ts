/** The paths and labels that a gate and its clients agree on. */

export const ATTESTATION_PATH = '/.well-known/teegate-attestation';
/** attestation-server's endpoint. */
export const API_V1_PATH = '/api/v1/attestation';
export const PAGE_PATH = '/.well-known/teegate-verify';
export const UNLOCK_PATH = '/.well-known/teegate-unlock';

/** The `NAME` of a config's `secret:NAME`. */
export const SECRET_NAME: RegExp = /^[\w.-]{1,64}$/;

/** The arguments of `exportKeyingMaterial` that give a connection's channel binding (RFC 9266). */
export const CHANNEL_BINDING = { bytes: 32, label: 'EXPORTER-Channel-Binding' };
