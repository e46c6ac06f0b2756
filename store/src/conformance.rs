//! The tests that every [`Store`] must pass.
//!
//! ```text
//! fn empty() -> impl Fn() -> Arc<dyn Store> {
//!     let dir = tempfile::tempdir().unwrap();
//!     move || Arc::new(MyStore::open(dir.path()).unwrap())
//! }
//! faasfs_store::conformance_tests!(empty);
//! ```
//!
//! `empty` makes empty storage, and returns a function that opens it. Attributes may precede it.
//! Only `shared_conformance_tests!` has two stores open at once.

pub mod blobs;
pub mod fixture;
pub mod rows;
pub mod sharing;
pub mod volumes;

use std::sync::Arc;

use crate::Store;

pub type Open<'a> = &'a dyn Fn() -> Arc<dyn Store>;

#[macro_export]
macro_rules! conformance_tests {
    ($(#[$attribute:meta])* $empty:path) => {
        $crate::conformance_cases! { [$(#[$attribute])*] $empty;
            volumes::volumes_are_found_by_name_and_listed_in_order,
            volumes::a_deleted_volume_frees_its_name_and_nothing_else,
            volumes::an_append_sets_the_head_or_changes_nothing,
            volumes::one_of_several_racing_appends_wins,
            volumes::the_log_and_the_fates_last_until_they_are_removed,
            volumes::facts_are_set_scanned_and_removed,
            volumes::everything_survives_reopening,
            rows::rows_match_a_model_at_every_version,
            rows::long_scans_are_whole_and_can_stop_or_fail,
            rows::removed_rows_go_and_kept_versions_stay,
            blobs::spans_give_exactly_their_bytes,
            blobs::a_released_pack_stays_only_if_a_commit_named_it,
            blobs::only_dead_data_is_removed,
        }
    };
}

/// The further tests of a store that [is shared](Store::is_shared).
#[macro_export]
macro_rules! shared_conformance_tests {
    ($(#[$attribute:meta])* $empty:path) => {
        $crate::conformance_cases! { [$(#[$attribute])*] $empty;
            sharing::backends_that_take_turns_match_a_model,
            sharing::a_backend_far_behind_reads_nothing_stale,
            sharing::an_id_has_one_fate,
            sharing::another_history_is_superseded,
            sharing::a_collected_version_is_refused,
            sharing::racing_backends_lose_no_update,
            sharing::a_slow_backend_gets_its_turn,
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! conformance_cases {
    ($attributes:tt $empty:path; $($module:ident::$test:ident,)*) => {
        $($crate::conformance_cases! { $attributes $empty => $module::$test })*
    };
    ([$($attribute:tt)*] $empty:path => $module:ident::$test:ident) => {
        #[test]
        $($attribute)*
        fn $test() {
            $crate::conformance::$module::$test(&$empty());
        }
    };
}
