//! Who may ask for what: passwords, and the guards against other sites and DNS rebinding.
//! docs/reference/access.md has the rules.

mod guard;
mod request;
mod rules;

pub(crate) use guard::AccessGuard;
pub(super) use guard::{IsOperator, Peer, guard};
pub(super) use rules::AccessRules;
