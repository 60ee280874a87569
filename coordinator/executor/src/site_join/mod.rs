//! Has a site filter and refine in one request: it joins its own tables, and probes that are shipped
//! to it. What comes back is the oids of the matches, or the region's output itself.

mod by_oid;
mod matches;
mod nearest;
mod request;

use geofed_planner::step::{Reply, SiteJoin};
use geofed_shared::Result;

pub(crate) use self::by_oid::JoinAtSite;
use self::matches::{Matches, Returned};
use self::nearest::NearestWithTies;
pub(crate) use self::request::{GROUP, JoinRequest, RequestBuilder, shipped_attributes};
use crate::context::StepContext;
use crate::operator::Operator;
use crate::output::PushedOutput;

pub(crate) fn operator<'a>(
    cx: StepContext<'a>,
    join: SiteJoin<'a>,
) -> Result<Box<dyn Operator<'a> + 'a>> {
    let requests = RequestBuilder::for_each_branch(cx.slice, &join)?;
    Ok(match join.reply {
        Reply::Output(output) => Box::new(PushedOutput::new(cx, requests, &output)?),
        Reply::SemiJoin => Box::new(Matches::new(cx, requests, &Returned::ProbeOnly)?),
        Reply::Matches(prefetch) => Box::new(Matches::new(
            cx,
            requests,
            &Returned::Rows(&prefetch, None),
        )?),
        Reply::Nearest {
            prefetch,
            k,
            ties,
            distance,
            measured,
        } => {
            let matches = Matches::new(
                cx,
                requests,
                &Returned::Rows(&prefetch, Some((distance, measured))),
            )?;
            match ties {
                true => Box::new(NearestWithTies::new(matches, k, measured)),
                false => Box::new(matches),
            }
        }
    })
}
