//! Connects to MySQL, and puts its errors into Kindling's kinds.

use std::path::PathBuf;
use std::time::Duration;

use kindling_base::error::{Error, ErrorKind, Result, root_cause};
use kindling_core::words::unknown;
use mysql_async::{ClientIdentity, Conn, DriverError, Opts, OptsBuilder, SslOpts};

use crate::url::{DatabaseUrl, hide_password};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MODES: [&str; 5] = ["disabled", "preferred", "required", "verify_ca", "verify_identity"];

/// Makes values independent of the server's settings, and keeps it from giving up on a reader that is busy.
const SESSION: [&str; 2] = [
    "SET NAMES utf8mb4",
    "SET time_zone = '+00:00', net_write_timeout = 3600, sql_select_limit = 18446744073709551615",
];

/// Opens a connection. As with the server's own client, TLS is used if the server has it, unless `ssl-mode` says more.
pub(super) async fn open(url: &str) -> Result<Conn> {
    let mut url = DatabaseUrl::parse(url, &["mysql", "mariadb"])?;
    let authority = url.take(&["ssl-ca", "ssl_ca"]);
    let default_mode = if authority.is_some() { "verify_ca" } else { "preferred" };
    let mode = url.take(&["ssl-mode", "ssl_mode", "sslmode"]).unwrap_or(default_mode.into());
    let mode = mode.to_lowercase().replace('-', "_");
    if !MODES.contains(&mode.as_str()) {
        return Err(Error::usage(unknown("ssl-mode", &mode, MODES)));
    }
    let identity = url.take(&["ssl-cert", "ssl_cert"]).zip(url.take(&["ssl-key", "ssl_key"]));
    let identity =
        identity.map(|(cert, key)| ClientIdentity::new(PathBuf::from(cert).into(), PathBuf::from(key).into()));
    let tls = SslOpts::default()
        .with_disable_built_in_roots(authority.is_some())
        .with_root_certs(authority.into_iter().map(|path| PathBuf::from(path).into()).collect())
        .with_client_identity(identity)
        .with_danger_accept_invalid_certs(!mode.starts_with("verify"))
        .with_danger_skip_domain_validation(mode != "verify_identity");
    let seconds = url.take(&["connect_timeout"]).map(|seconds| seconds.parse().map(Duration::from_secs)).transpose();
    let timeout = seconds.map_err(|_| ErrorKind::Usage.error("`connect_timeout` is a number of seconds"))?;
    // Values are always fetched in UTF-8.
    url.take(&["charset"]);

    let given = Opts::from_url(&url.rest()).map_err(|error| ErrorKind::Usage.error(format!("its `url`: {error}")))?;
    given.pass().into_iter().for_each(|password| hide_password(password, [given.user(), given.db_name()]));
    let address = format!("{}:{}", given.ip_or_hostname(), given.tcp_port());
    let may_be_plain = mode == "preferred" && given.ssl_opts().is_none();
    let tls = given.ssl_opts().cloned().or((mode != "disabled").then_some(tls));
    let keepalive = given.tcp_keepalive().or(Some(Duration::from_secs(30)));
    let options = OptsBuilder::from_opts(given).prefer_socket(false).tcp_keepalive(keepalive).init(SESSION.to_vec());
    // The driver asks for the process's provider, and rustls has none by itself when two are linked.
    _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let connect = async {
        match Conn::new(options.clone().ssl_opts(tls)).await {
            Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer)) if may_be_plain => {
                Conn::new(options.ssl_opts(None)).await
            }
            connected => connected,
        }
    };
    let connected = tokio::time::timeout(timeout.unwrap_or(CONNECT_TIMEOUT), connect).await;
    let connected = connected.map_err(|_| ErrorKind::Unreachable.error("it did not answer in time"));
    connected.and_then(|connected| connected.map_err(explain)).map_err(|error| {
        error
            .within(format!("cannot connect to MySQL at {address}"))
            .and("; check the `url`, and that the server is up")
    })
}

/// An error is `Unreachable` if the connection is at fault, and `Refused` if the server would say the same again.
pub(super) fn explain(error: mysql_async::Error) -> Error {
    match &error {
        mysql_async::Error::Server(said) => {
            // Too many connections, a shutdown, a lock's timeout, a killed query, a changed table, a killed connection.
            let may_pass = [1040, 1053, 1205, 1317, 1412, 1927].contains(&said.code) || said.state.starts_with("08");
            let kind = if may_pass { ErrorKind::Unreachable } else { ErrorKind::Refused };
            kind.error(format!("the server says: {}", said.message))
        }
        mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer) => {
            ErrorKind::Refused.error("the server has no TLS, which `ssl-mode` asks for")
        }
        _ => ErrorKind::Unreachable.error(root_cause(&error)),
    }
}
