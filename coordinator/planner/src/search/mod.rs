//! Takes a conjunction and what is known of it so far, and gives its cheapest plan.
//!
//! A [`Problem`] holds the estimates. [`joins`] and [`site_join`] build and cost each way to combine
//! smaller plans into a [`Node`], and [`enumerate`] decides which combinations to try.

mod database;
mod enumerate;
pub(crate) mod fetch;
mod joins;
mod node;
mod problem;
mod pushed_output;
mod route;
mod site_join;
mod size;

pub(crate) use self::enumerate::best_plan;
pub(crate) use self::node::{EdgeFrom, Node, Op, Placements, SiteRead};
pub(crate) use self::problem::Problem;
pub use self::problem::{Intermediate, Task};
pub use self::pushed_output::{PushedOutput, reply_column};
