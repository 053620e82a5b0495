//! Takes events to a file, to a server, or to both, in order and without holding up the run.

use std::sync::OnceLock;
use std::time::Duration;

use kindling_base::error::{Error, Result};
use reqwest::header::CONTENT_TYPE;
use serde_json::Value;
use tokio::sync::{mpsc, oneshot};

use crate::declare::settings::monitoring::OpenLineage;

const TIMEOUT: Duration = Duration::from_secs(5);

/// A queue of events, which a background task delivers.
pub(super) struct Transport {
    settings: OpenLineage,
    /// The delivering task starts with the first event, and ends when this sender is dropped.
    queue: OnceLock<mpsc::UnboundedSender<Message>>,
}

/// A request to the task that delivers events.
enum Message {
    Event(Value),
    Flush(oneshot::Sender<Result<()>>),
}

impl Transport {
    pub(super) fn new(settings: &OpenLineage) -> Self {
        Self { settings: settings.clone(), queue: OnceLock::new() }
    }

    pub(super) fn send(&self, event: Value) {
        let queue = self.queue.get_or_init(|| {
            let (sender, receiver) = mpsc::unbounded_channel();
            tokio::spawn(deliver(self.settings.clone(), receiver));
            sender
        });
        let _ = queue.send(Message::Event(event));
    }

    /// Waits until the queued events are delivered. Fails if any was lost since the last flush.
    pub(super) async fn flush(&self) -> Result<()> {
        let Some(queue) = self.queue.get() else { return Ok(()) };
        let (sender, outcome) = oneshot::channel();
        let _ = queue.send(Message::Flush(sender));
        outcome.await.map_err(Error::other)?
    }
}

async fn deliver(settings: OpenLineage, mut queue: mpsc::UnboundedReceiver<Message>) {
    let mut client = None;
    let mut file_result = Ok(());
    let mut post_result = Ok(());
    while let Some(message) = queue.recv().await {
        match message {
            Message::Flush(sender) => {
                let _ = sender
                    .send(std::mem::replace(&mut file_result, Ok(())).and(std::mem::replace(&mut post_result, Ok(()))));
            }
            Message::Event(event) => {
                if let Some(path) = &settings.file {
                    file_result = file_result.and(crate::report::append(path, &format!("{event}\n")));
                }
                // A server that is down costs a run one timeout, and not one for each event.
                if let (Some(url), Ok(())) = (&settings.url, &post_result) {
                    post_result = post(&mut client, url, settings.api_key.as_deref(), &event)
                        .await
                        .map_err(|error| Error::msg(kindling_base::error::with_causes(&error)));
                }
            }
        }
    }
}

async fn post(
    client: &mut Option<reqwest::Client>,
    url: &url::Url,
    key: Option<&str>,
    event: &Value,
) -> reqwest::Result<()> {
    let client = match client {
        Some(client) => client,
        none => none.insert(reqwest::Client::builder().timeout(TIMEOUT).build()?),
    };
    let request = client.post(url.clone()).header(CONTENT_TYPE, "application/json").body(event.to_string());
    key.into_iter().fold(request, reqwest::RequestBuilder::bearer_auth).send().await?.error_for_status().map(drop)
}
