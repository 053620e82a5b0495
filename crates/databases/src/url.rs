//! The URL of a database. No error shows it, since it may hold a password.

use kindling_base::error::{ErrorKind, Result};
use kindling_base::{secrets, variables};
use percent_encoding::percent_decode_str;

/// A URL, with its variables filled in and its options taken apart.
pub struct DatabaseUrl {
    /// All before the options, with the first of the accepted schemes.
    base: String,
    /// The options as they were written, still encoded.
    options: Vec<(String, String)>,
}

impl DatabaseUrl {
    /// Parses `url`, which must have one of `schemes`. A driver after the scheme, as in `mysql+pymysql`, is passed over.
    pub fn parse(url: &str, schemes: &[&str]) -> Result<Self> {
        let url = variables::expand(url).map_err(|error| error.with_kind(ErrorKind::Usage))?;
        let is_accepted = |(scheme, _): &(&str, &str)| schemes.contains(&scheme.split('+').next().unwrap_or(scheme));
        let Some((_, rest)) = url.trim().split_once("://").filter(is_accepted) else {
            let problem =
                format!("its `url` must start with `{}://`, and go on like `user:password@host/database`", schemes[0]);
            return Err(ErrorKind::Usage.error(problem));
        };
        let (place, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = place.split_once('/').unwrap_or((place, ""));
        let options: Vec<_> =
            options.split('&').filter(|option| !option.is_empty()).map(|o| o.split_once('=')).collect();
        let has_stray_user =
            !authority.contains('@') && options.iter().any(|o| o.is_none_or(|(key, _)| key.contains('@')));
        if has_stray_user || path.contains('@') || authority.matches('@').count() > 1 || place.contains('#') {
            return Err(ErrorKind::Usage.error(
                "its `url` has a `@`, `/`, `?` or `#` in its password; write them as `%40`, `%2F`, `%3F` and `%23`",
            ));
        }
        let options = options.into_iter().map(|option| option.map(|(key, value)| (key.to_owned(), value.to_owned())));
        let options = options.collect::<Option<_>>();
        let options = options.ok_or_else(|| ErrorKind::Usage.error("an option in its `url` has no `=`"))?;
        Ok(Self { base: format!("{}://{place}", schemes[0]), options })
    }

    /// Removes the option that has any of `names`, and returns its value.
    pub fn take(&mut self, names: &[&str]) -> Option<String> {
        let taken = self.options.extract_if(.., |(key, _)| names.contains(&key.as_str())).last();
        taken.map(|(_, value)| percent_decode_str(&value).decode_utf8_lossy().into_owned())
    }

    /// The URL with the options that are left, for the driver.
    pub fn rest(&self) -> String {
        let options: Vec<_> = self.options.iter().map(|(key, value)| format!("{key}={value}")).collect();
        if options.is_empty() { self.base.clone() } else { format!("{}?{}", self.base, options.join("&")) }
    }
}

/// Has `password` masked in every message, unless it is also one of the `names` that messages need.
pub fn hide_password(password: &str, names: [Option<&str>; 2]) {
    if !names.contains(&Some(password)) {
        secrets::register_if_secret("password", password);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<DatabaseUrl> {
        DatabaseUrl::parse(url, &["postgres", "postgresql"])
    }

    #[test]
    fn options_are_taken_out_and_the_rest_stay_encoded() {
        let mut url = parse("postgresql+psycopg://ann:a%40b@db/shop?sslrootcert=%2Fca.pem&options=-c%20x").unwrap();
        assert_eq!(url.take(&["sslrootcert"]).unwrap(), "/ca.pem");
        assert_eq!(url.take(&["sslmode"]), None);
        assert_eq!(url.rest(), "postgres://ann:a%40b@db/shop?options=-c%20x");
    }

    #[test]
    fn no_error_shows_any_part_of_the_password() {
        for url in ["postgres://ann:zq/81@db/x", "postgres://ann:zq?81@db/x", "postgres://a:zq@81@db", "password=zq81"]
        {
            let error = parse(url).err().unwrap().to_string();
            assert!(!error.contains("zq") && !error.contains("81"), "{error}");
        }
    }
}
