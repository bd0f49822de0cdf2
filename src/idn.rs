//! International domain names, by UTS #46, and Punycode, by RFC 3492.

use idna::uts46::{AsciiDenyList, DnsLength, Hyphens, Uts46};

use crate::error::{Error, ErrorKind, Result};

#[track_caller]
fn invalid(text: &str, as_what: &str) -> Error {
    Error::new(ErrorKind::InvalidInput, format!("{text:?} is not valid {as_what}"))
}

/// The form of a name that DNS carries. It checks the lengths that DNS allows.
///
/// ```
/// assert_eq!(anyevent::idn::to_ascii("Bücher.example")?, "xn--bcher-kva.example");
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "idn_to_ascii")]
#[track_caller]
pub fn to_ascii(name: &str) -> Result<String> {
    let (denied, lengths) = (AsciiDenyList::URL, DnsLength::VerifyAllowRootDot);
    match Uts46::new().to_ascii(name.as_bytes(), denied, Hyphens::Allow, lengths) {
        Ok(ascii) => Ok(ascii.into_owned()),
        Err(_) => Err(invalid(name, "as a domain name")),
    }
}

/// The form of a name that people read.
///
/// ```
/// assert_eq!(anyevent::idn::to_unicode("XN--BCHER-KVA.example")?, "bücher.example");
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "idn_to_unicode")]
#[track_caller]
pub fn to_unicode(name: &str) -> Result<String> {
    match Uts46::new().to_unicode(name.as_bytes(), AsciiDenyList::URL, Hyphens::Allow) {
        (unicode, Ok(())) => Ok(unicode.into_owned()),
        _ => Err(invalid(name, "as a domain name")),
    }
}

/// Folds case, normalizes and checks a name. Unlike [`to_unicode`] it leaves ASCII labels encoded.
///
/// ```
/// assert_eq!(anyevent::idn::prepare("BU\u{308}CHER。XN--P1AI")?, "bücher.xn--p1ai");
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "idn_nameprep", alias = "nameprep")]
#[track_caller]
pub fn prepare(name: &str) -> Result<String> {
    let unicode = to_unicode(name)?;
    // These are all the characters that map to a dot, so the labels pair up.
    let labels = name.split(['.', '\u{3002}', '\u{FF0E}', '\u{FF61}']).zip(unicode.split('.'));
    let prepared = |(given, mapped): (&str, &str)| {
        if given.is_ascii() { given.to_ascii_lowercase() } else { mapped.to_owned() }
    };
    Ok(labels.map(prepared).collect::<Vec<_>>().join("."))
}

/// Encodes one label, with no preparation and no `xn--`.
///
/// ```
/// assert_eq!(anyevent::idn::punycode_encode("bücher")?, "bcher-kva");
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn punycode_encode(label: &str) -> Result<String> {
    match idna::punycode::encode_str(label) {
        Some(encoded) => Ok(encoded),
        None => Err(Error::new(ErrorKind::InvalidInput, "the label is too long for Punycode")),
    }
}

/// Decodes one label that has no `xn--`.
///
/// ```
/// assert_eq!(anyevent::idn::punycode_decode("bcher-kva")?, "bücher");
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn punycode_decode(label: &str) -> Result<String> {
    match idna::punycode::decode_to_string(label) {
        Some(decoded) => Ok(decoded),
        None => Err(invalid(label, "Punycode")),
    }
}
