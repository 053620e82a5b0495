//! Serializes plans. The catalogs here list every Kindling function, task and split that can be sent; a query with
//! anything else runs on the driver.

use std::any::Any;
use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result as EngineResult;
use datafusion::execution::{FunctionRegistry, TaskContext};
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::exec::remote::{InputSplit, RemoteTask};
use kindling_base::exec::{Function, Kernel, spool};
use kindling_base::types;
use serde::{Deserialize, Serialize};

use super::node::Node;
use crate::engine::session::Engine;
use crate::{commit, incremental, judge, read, write};

/// Makes an enum of the types that implement a trait, through which serde can write and read a `dyn` value.
macro_rules! catalog {
    ($name:ident: $kind:ident { $($variant:ident($type:ty),)* }) => {
        #[derive(Clone, Serialize, Deserialize)]
        pub(super) enum $name { $($variant(Arc<$type>),)* }

        impl $name {
            pub(super) fn of(value: &dyn $kind) -> Result<Self> {
                let value: &dyn Any = value;
                $(if let Some(value) = value.downcast_ref::<$type>() {
                    return Ok(Self::$variant(Arc::new(value.clone())));
                })*
                Err(Error::msg(concat!("a kind of ", stringify!($kind), " is not in the catalog")))
            }

            pub(super) fn get(&self) -> Arc<dyn $kind> {
                match self { $(Self::$variant(value) => value.clone(),)* }
            }
        }
    };
}

catalog!(AnyFunction: Function {
    AsText(commit::quarantine::AsText),
    Bucket(incremental::mark::Bucket),
    Digest(write::restate::Digest),
    Faults(read::table::Faults),
    ExactCast(types::exact_cast::ExactCast),
    CastOrNull(read::table::CastOrNull),
    Lacks(types::required::Lacks),
    Length(judge::kernels::Length),
    Mismatches(judge::kernels::Mismatches),
    Identity(incremental::watermark::Identity),
    Sample(judge::kernels::Sample),
    Tags(judge::kernels::Tags),
});

catalog!(AnyRemoteTask: RemoteTask {
    Bounds(write::touched::Bounds),
    Drain(judge::remote::Drain),
    UploadSpool(spool::UploadSpool),
    Write(write::target::FileSpec),
});

catalog!(AnyInputSplit: InputSplit {
    Files(kindling_formats::split::FileSplit),
    SpoolSplit(spool::SpoolSplit),
});

/// The first byte of a step that DataFusion does not know says whether it is Kindling's or Ballista's.
const KINDLING_STEP: u8 = 0;
const BALLISTA_STEP: u8 = 1;

/// Encodes and decodes Kindling's steps and functions, and leaves Ballista's steps to Ballista.
#[derive(Debug)]
pub(super) struct Codec {
    ballista: BallistaPhysicalExtensionCodec,
    /// A context with the functions that every process has.
    common: Arc<TaskContext>,
}

impl Codec {
    pub(super) fn new(engine: &Engine) -> Self {
        Self { ballista: Default::default(), common: engine.plain_session().task_ctx() }
    }

    /// The bytes of `plan`, if another process could make the plan from them.
    pub(super) fn encode(&self, plan: Arc<dyn ExecutionPlan>) -> Result<Vec<u8>> {
        let bytes = physical_plan_to_bytes_with_extension_codec(plan, self)?;
        physical_plan_from_bytes_with_extension_codec(&bytes, &self.common, self)?;
        Ok(bytes.into())
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> EngineResult<()> {
        let Some(node) = plan.downcast_ref::<Node>() else {
            bytes.push(BALLISTA_STEP);
            return self.ballista.try_encode(plan, bytes, converter);
        };
        bytes.push(KINDLING_STEP);
        Ok(serde_json::to_writer(bytes, &*node.role).map_err(Error::from)?)
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> EngineResult<Arc<dyn ExecutionPlan>> {
        match bytes {
            [KINDLING_STEP, role @ ..] => {
                Ok(Node::plan(serde_json::from_slice(role).map_err(Error::from)?, inputs.to_vec())?)
            }
            _ => self.ballista.try_decode(bytes.get(1..).unwrap_or_default(), inputs, context, converter),
        }
    }

    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> EngineResult<()> {
        let name = function.name();
        let kind = |function: &ScalarUDF| (function.inner().as_ref() as &dyn Any).type_id();
        if let Some(kernel) = function.inner().downcast_ref::<Kernel>() {
            let packed = (&kernel.returns, AnyFunction::of(kernel.function.as_ref())?);
            serde_json::to_writer(bytes, &packed).map_err(Error::from)?;
        } else if !self.common.udf(name).is_ok_and(|common| kind(&common) == kind(function)) {
            let reason = format!("executors do not know the function `{name}`; give it to `Pipeline::udf`");
            return Err(ErrorKind::Refused.error(reason).into());
        }
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> EngineResult<Arc<ScalarUDF>> {
        let (returns, function): (DataType, AnyFunction) = serde_json::from_slice(bytes).map_err(Error::from)?;
        Ok(Arc::new(Kernel::udf(name.to_owned(), returns, function.get())))
    }
}
