//! One file for each invariant of `docs/threat-model.md`. The KMS is in hostile hands.

mod i1;
mod i2;
mod i3;
mod i4;
mod i5;
mod i6;
mod i7;
mod i8;
mod i9;

macro_rules! again_with_a_resident_sam {
    ($($file:ident::$test:ident,)*) => {
        mod resident {
            $(#[test]
            fn $test() {
                crate::harness::demo::with_resident_sam(super::$file::$test);
            })*
        }
    };
}

// All but the one for two nodes, since a resident SAM has one device.
again_with_a_resident_sam! {
    i1::i1_kms_learns_no_pin_and_nothing_to_guess_one_from,
    i1::i1_kms_sees_no_revocation_code_when_it_is_given_or_used,
    i2::i2_no_signature_without_the_signer,
    i2::i2_at_the_ca_the_second_factor_comes_before_any_pin_attempt,
    i2::i2_one_code_serves_one_approval_however_many_tries_its_pin_takes,
    i3::i3_no_back_door_through_enrolment,
    i3::i3_no_back_door_through_reset_or_revocation,
    i4::i4_private_keys_are_in_clear_only_inside_the_hsm,
    i5::i5_rows_cannot_be_swapped_or_edited,
    i6::i6_fifty_wrong_pins_at_once_get_five_verdicts,
    i6::i6_count_survives_crashes_and_only_a_right_pin_clears_it,
    i7::i7_no_signature_leaves_before_its_audit_entry_is_durable,
    i8::i8_acknowledged_transaction_survives_ends_once_and_never_changes,
    i9::i9_no_secret_reaches_a_log_an_error_a_core_dump_or_a_command_line,
}
