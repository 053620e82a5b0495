//! Connects to PostgreSQL, and puts its errors into Kindling's kinds.

use std::time::Duration;

use kindling_base::error::{Error, ErrorKind, Result, root_cause};
use tokio_postgres::config::Host;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::TlsOptions;
use crate::url::{DatabaseUrl, hide_password};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Fixes the text form of values, whatever the server's settings.
const SESSION: &str = "SET DateStyle = 'ISO, YMD'; SET TimeZone = 'UTC'; SET extra_float_digits = 3; \
                       SET bytea_output = 'hex'; SET IntervalStyle = 'postgres'; \
                       SET idle_in_transaction_session_timeout = 0";

/// Opens connections to one server.
#[derive(Clone)]
pub(super) struct Connector {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Connector {
    pub(super) fn new(url: &str) -> Result<Self> {
        let mut url = DatabaseUrl::parse(url, &["postgres", "postgresql"])?;
        let tls = TlsOptions::take_from(&mut url)?;
        let parsed = url.rest().parse::<Config>();
        let mut config =
            parsed.map_err(|error| ErrorKind::Usage.error(format!("its `url`: {}", root_cause(&error))))?;
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        if let Some(password) = config.get_password() {
            hide_password(&String::from_utf8_lossy(password), [config.get_user(), config.get_dbname()]);
        }
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(ErrorKind::Usage.error("its `url` names no host; for a socket, add `?host=/its/folder`"));
        }
        if config.get_application_name().is_none() {
            config.application_name("kindling");
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        // By default, a server that has vanished is noticed after two hours.
        if config.get_keepalives_idle() == Config::new().get_keepalives_idle() {
            config.keepalives_idle(Duration::from_secs(30)).keepalives_interval(Duration::from_secs(10));
        }
        Ok(Self { tls: tls.apply(&mut config)?, config })
    }

    pub(super) async fn connect(&self) -> Result<Client> {
        // The driver's own timeout ends when the socket is open, and a server may be silent after that.
        let hosts = self.config.get_hosts().len() as u32;
        let timeout = self.config.get_connect_timeout().map_or(CONNECT_TIMEOUT, |each| *each * (hosts + 1));
        let connected = tokio::time::timeout(timeout, self.config.connect(self.tls.clone())).await;
        let connected = connected.map_err(|_| ErrorKind::Unreachable.error("it did not answer in time"));
        let (client, connection) = connected.and_then(|connected| connected.map_err(explain)).map_err(|error| {
            let place = format!("cannot connect to PostgreSQL at {}", self.address());
            error.within(place).and("; check the `url`, and that the server is up")
        })?;
        tokio::spawn(connection);
        client.batch_execute(SESSION).await.map_err(explain)?;
        Ok(client)
    }

    fn address(&self) -> String {
        let port = self.config.get_ports().first().unwrap_or(&5432);
        match self.config.get_hosts().first() {
            Some(Host::Tcp(host)) => format!("{host}:{port}"),
            #[cfg(unix)]
            Some(Host::Unix(folder)) => format!("{}:{port}", folder.display()),
            None => format!("port {port}"),
        }
    }
}

/// An error is `Unreachable` if the connection is at fault, and `Refused` if the server would say the same again.
pub(super) fn explain(error: tokio_postgres::Error) -> Error {
    let Some(said) = error.as_db_error() else {
        let problem = if error.is_closed() { "the server closed the connection".into() } else { root_cause(&error) };
        return ErrorKind::Unreachable.error(problem);
    };
    // The classes of connections, deadlocks, resources, shutdowns and the system; a slot in use, and a lock's timeout.
    let passing = ["08", "40", "53", "57", "58", "55006", "55P03"];
    let may_pass = passing.iter().any(|class| said.code().code().starts_with(class));
    let kind = if may_pass { ErrorKind::Unreachable } else { ErrorKind::Refused };
    let more = [said.detail(), said.hint(), said.where_().filter(|place| place.starts_with("COPY"))]
        .into_iter()
        .flatten()
        .map(|more| format!(" ({more})"));
    kind.error(format!("the server says: {}{}", said.message(), more.collect::<String>()))
}
