//! Has `jsonwebtoken` check signatures with ring, which TLS uses too. Only public keys are taken.

use jsonwebtoken::crypto::{CryptoProvider, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::{ErrorKind, Result};
use jsonwebtoken::signature::{self, Verifier};
use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind};
use ring::signature::{self as scheme, RsaPublicKeyComponents, UnparsedPublicKey};

pub(super) static PROVIDER: CryptoProvider = CryptoProvider {
    signer_factory: |_, _| Err(ErrorKind::UnsupportedAlgorithm.into()),
    verifier_factory: verifier,
    key_utils: KeyUtils::new_unimplemented(),
};

struct PublicKey(Algorithm, DecodingKey);

fn verifier(algorithm: &Algorithm, key: &DecodingKey) -> Result<Box<dyn JwtVerifier>> {
    match algorithm.family() == key.family() {
        true => Ok(Box::new(PublicKey(*algorithm, key.clone()))),
        false => Err(ErrorKind::InvalidAlgorithm.into()),
    }
}

impl JwtVerifier for PublicKey {
    fn algorithm(&self) -> Algorithm {
        self.0
    }
}

impl Verifier<Vec<u8>> for PublicKey {
    fn verify(
        &self,
        message: &[u8],
        signed: &Vec<u8>,
    ) -> std::result::Result<(), signature::Error> {
        let by_rsa = |parameters| match self.1.kind() {
            DecodingKeyKind::RsaModulusExponent { n, e } => {
                // Some issuers write the modulus with a byte for its sign.
                let n = n.strip_prefix(&[0]).unwrap_or(n);
                let key = RsaPublicKeyComponents { n, e: &e[..] };
                key.verify(parameters, message, signed).is_ok()
            }
            _ => false,
        };
        let by_curve = |curve: &'static dyn scheme::VerificationAlgorithm| {
            let point = self.1.try_get_as_bytes();
            point.is_ok_and(|point| {
                UnparsedPublicKey::new(curve, point)
                    .verify(message, signed)
                    .is_ok()
            })
        };
        let holds = match self.0 {
            Algorithm::RS256 => by_rsa(&scheme::RSA_PKCS1_2048_8192_SHA256),
            Algorithm::RS384 => by_rsa(&scheme::RSA_PKCS1_2048_8192_SHA384),
            Algorithm::RS512 => by_rsa(&scheme::RSA_PKCS1_2048_8192_SHA512),
            Algorithm::PS256 => by_rsa(&scheme::RSA_PSS_2048_8192_SHA256),
            Algorithm::PS384 => by_rsa(&scheme::RSA_PSS_2048_8192_SHA384),
            Algorithm::PS512 => by_rsa(&scheme::RSA_PSS_2048_8192_SHA512),
            Algorithm::ES256 => by_curve(&scheme::ECDSA_P256_SHA256_FIXED),
            Algorithm::ES384 => by_curve(&scheme::ECDSA_P384_SHA384_FIXED),
            Algorithm::EdDSA => by_curve(&scheme::ED25519),
            _ => false,
        };
        holds.then_some(()).ok_or_else(signature::Error::new)
    }
}
