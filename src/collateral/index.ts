/** Fetches what verification needs from AMD, Intel and NVIDIA. */
export { type OnlineOptions, verifyOnline } from './online.ts';
export { type CollateralOptions, type CollateralSource, createCollateralSource } from './source.ts';
