//! Any file is refused, or gives a prepared one that starts with it and can be taken up again.
//! Its signatures can be asked about.
#![no_main]

use muhar_pdf::{Options, Prepared, Signed};

libfuzzer_sys::fuzz_target!(|pdf: &[u8]| {
    if let Ok(signed) = Signed::open(pdf, None) {
        let _ = signed.store();
        for signature in signed.signatures().unwrap_or_default() {
            assert!(signature.length <= pdf.len());
            signed.changes_after(&signature);
        }
    }
    let mut options = Options::default();
    options.reserve = 1024;
    if let Ok(prepared) = Prepared::new(pdf.into(), &options) {
        assert!(prepared.bytes().starts_with(pdf));
        assert_eq!(
            Prepared::open(prepared.bytes().into()).unwrap().hash(),
            prepared.hash()
        );
    }
});
