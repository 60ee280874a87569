//! The subcommands of `geofed-agent`, with which a custodian sets a site up and watches over it.

mod audit;
mod check;
mod index;
mod init;

pub use audit::AuditCommand;
pub use check::CheckCommand;
pub use index::IndexCommand;
pub use init::InitCommand;
