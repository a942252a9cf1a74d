//! Where each version in a replica came from, so that a pair can tell older from concurrent whichever
//! way a version arrived. `docs/lineage.md` has the reasoning.
//!
//! A version gets a *dot* when a run first leaves it on two replicas, and the dot travels with it. A
//! replica's *knowledge* at a path is the dots that its present state there descends from. So a version
//! whose dot the other side knows has been replaced or deleted there, and no deletion needs a record.
//!
//! A run [asks](Lineage::query) for an [`Excerpt`], which makes a [`Meeting`]. That corrects the base. At
//! the end each side [observes](Lineage::observe) its tree, and [learns](Lineage::learn) a [`Lesson`].

mod arrears;
mod chain;
mod codec;
mod correct;
mod dot;
mod excerpt;
mod former;
mod knowledge;
mod latest;
mod learn;
mod observe;
mod record;
mod teach;
mod value;

pub use arrears::Arrears;
pub use correct::{Corrected, Meeting};
pub use excerpt::{Excerpt, Query};
pub use learn::Lesson;
pub use observe::Observed;
pub(crate) use record::GRAFT;
pub use teach::Taught;
pub use value::{Head, Lineage};

/// Feeds `bytes` to each parser, for the fuzzer.
#[doc(hidden)]
pub fn fuzz(bytes: &[u8]) {
    let (empty, tree) = (Lineage::default(), crate::Node::empty());
    let lineage = empty.patched(bytes).unwrap_or_default();
    let _ = Query::decode(bytes).map(|query| lineage.answer(&tree, &query));
    let _ = Excerpt::decode(bytes).map(|excerpt| lineage.must_start_over(&excerpt));
    let _ = Lesson::decode(bytes).map(|lesson| lineage.learn(&lesson));
}
