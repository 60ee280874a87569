//! The certificates that psql accepts and the web's rules do not: those of version 1, one that is
//! its own root, and one with its host's name in the subject alone.

use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use x509_parser::prelude::{ASN1Time, FromDer, GeneralName, X509Certificate, X509Version};

pub(super) fn parse<'a>(certificate: &'a CertificateDer) -> Option<X509Certificate<'a>> {
    X509Certificate::from_der(certificate)
        .ok()
        .map(|(_, parsed)| parsed)
}

/// Whether it is one of the roots, or is of version 1 and signed by one.
pub(super) fn is_vouched_for(
    certificate: &CertificateDer,
    roots: &[CertificateDer],
    now: UnixTime,
) -> bool {
    let now = ASN1Time::from_timestamp(now.as_secs() as i64).ok();
    let current = |certificate| {
        parse(certificate).filter(|own| now.is_some_and(|now| own.validity().is_valid_at(now)))
    };
    let Some(own) = current(certificate) else {
        return false;
    };
    // A root that limits the names below it could not be held to that here.
    let has_signed = |root: X509Certificate| {
        (root.is_ca() || root.version() == X509Version::V1)
            && matches!(root.name_constraints(), Ok(None))
            && root.subject() == own.issuer()
            && own.verify_signature(Some(root.public_key())).is_ok()
    };
    roots.contains(certificate)
        || own.version() == X509Version::V1 && roots.iter().filter_map(current).any(has_signed)
}

/// As libpq has it, the subject counts only if no alternative name is of the host's kind.
pub(super) fn names(certificate: &CertificateDer, host: &ServerName) -> bool {
    let Some(own) = parse(certificate) else {
        return false;
    };
    let Ok(alternatives) = own.subject_alternative_name() else {
        return false;
    };
    let alternatives = alternatives.map_or(&[][..], |all| &all.value.general_names);
    let (is_address, host) = (matches!(host, ServerName::IpAddress(_)), host.to_str());
    let fits = |name: &str| match name.strip_prefix("*.") {
        Some(domain) => {
            !is_address
                && host
                    .split_once('.')
                    .is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(domain))
        }
        None => name.eq_ignore_ascii_case(&host),
    };
    let is_of_its_kind = |name: &GeneralName| match name {
        GeneralName::DNSName(_) => !is_address,
        GeneralName::IPAddress(_) => is_address,
        _ => false,
    };
    let subject = own
        .subject()
        .iter_common_name()
        .next()
        .and_then(|name| name.as_str().ok());
    alternatives
        .iter()
        .any(|name| matches!(name, GeneralName::DNSName(name) if fits(name)))
        || !alternatives.iter().any(is_of_its_kind) && subject.is_some_and(fits)
}
