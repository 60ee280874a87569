//! A physical plan as bytes, with geofed's own operators and functions.
//!
//! `datafusion-distributed` asks a user's codec only for operators, and would look functions up by their
//! names. So a plan is written here, and reaches it as the content of a [`TaskExec`](crate::task::TaskExec).

use std::fmt;
use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::DistributedCodec;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use geofed_executor::{RegionExec, RegionTask, WideRowsExec};
use geofed_logical::message::{from_bytes, functions, to_bytes};
use serde::{Deserialize, Serialize};

/// Makes the operator that runs a region here.
pub(crate) type Regions = Box<dyn Fn(RegionTask) -> Result<RegionExec> + Send + Sync>;

pub(crate) fn encode(plan: &Arc<dyn ExecutionPlan>) -> Result<Vec<u8>> {
    let codec = PlanCodec(None);
    physical_plan_to_bytes_with_extension_codec(Arc::clone(plan), &codec).map(Vec::from)
}

pub(crate) fn decode(
    bytes: &[u8],
    context: &TaskContext,
    regions: Regions,
) -> Result<Arc<dyn ExecutionPlan>> {
    physical_plan_from_bytes_with_extension_codec(bytes, context, &PlanCodec(Some(regions)))
}

#[derive(Serialize, Deserialize)]
enum Operator {
    Region(RegionTask),
    /// It is left out, since each worker sizes its own batches.
    WideRows,
    /// One of `datafusion-distributed`'s, in its own form.
    Network(Vec<u8>),
}

struct PlanCodec(Option<Regions>);

impl fmt::Debug for PlanCodec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PlanCodec")
    }
}

impl PhysicalExtensionCodec for PlanCodec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let operator = if let Some(region) = node.downcast_ref::<RegionExec>() {
            Operator::Region(region.task().clone())
        } else if node.is::<WideRowsExec>() {
            Operator::WideRows
        } else {
            let mut own = Vec::new();
            DistributedCodec.try_encode(node, &mut own, converter)?;
            Operator::Network(own)
        };
        to_bytes(&operator).map(|own| bytes.extend(own))
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match (from_bytes(bytes)?, inputs, &self.0) {
            (Operator::Region(task), [], Some(regions)) => Ok(Arc::new(regions(task)?)),
            (Operator::WideRows, [input], _) => Ok(Arc::clone(input)),
            (Operator::Network(own), ..) => {
                DistributedCodec.try_decode(&own, inputs, context, converter)
            }
            _ => Err(internal_datafusion_err!("an operator has the wrong inputs")),
        }
    }

    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
        functions::encode_scalar(function, bytes)
    }

    fn try_decode_udf(&self, _: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        functions::decode_scalar(bytes)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, bytes: &mut Vec<u8>) -> Result<()> {
        functions::encode_aggregate(function, bytes)
    }

    fn try_decode_udaf(&self, _: &str, bytes: &[u8]) -> Result<Arc<AggregateUDF>> {
        functions::decode_aggregate(bytes)
    }

    fn try_encode_udwf(&self, function: &WindowUDF, bytes: &mut Vec<u8>) -> Result<()> {
        functions::encode_window(function, bytes)
    }

    fn try_decode_udwf(&self, name: &str, bytes: &[u8]) -> Result<Arc<WindowUDF>> {
        functions::decode_window(name, bytes)
    }
}
