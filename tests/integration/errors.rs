//! An error tells its kind, pipe, entity and place as fields.

use std::sync::{Arc, Mutex};

use kindling::ErrorKind;
use kindling::prelude::*;

use crate::support::case;

#[derive(Clone, Default)]
struct LastError(Arc<Mutex<Option<Error>>>);

#[async_trait]
impl Interceptor for LastError {
    async fn on_error(&self, _: &mut PipeContext, error: &Error) -> Result<Action> {
        *self.0.lock().unwrap() = Some(error.clone());
        Ok(Action::Continue)
    }
}

case!(errors_have_fields {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    #[validate(range(id, max = 5), on = output)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let last = LastError::default();
    let error_of_run = async || {
        lake.pipeline().interceptor("*", last.clone()).run(Run::all()).await.unwrap();
        last.0.lock().unwrap().take().unwrap()
    };
    lake.put("a/1.csv", "id\n1\nx\n");
    let malformed = error_of_run().await;
    assert_eq!(malformed.pipe(), Some("copy"));
    assert_eq!(malformed.entity(), Some("raw.a"));
    assert!(malformed.place().unwrap().ends_with("1.csv:3"), "{:?}", malformed.place());

    lake.put("a/1.csv", "id\n7\n");
    let broken_rule = error_of_run().await;
    assert_eq!(broken_rule.kind(), ErrorKind::Refused);
    assert_eq!(broken_rule.entity(), Some("out.t"));
    assert_eq!(broken_rule.place(), None);

    lake.settings("params: {}\nwarehose: here");
    let typo = lake.pipeline().run(Run::all()).await.unwrap_err();
    assert_eq!(typo.kind(), ErrorKind::Usage);
    assert!(typo.place().unwrap().ends_with("settings.yaml:3"), "{:?}", typo.place());
});
