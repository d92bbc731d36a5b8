//! Any file is refused, or gives a prepared one that starts with it and can be taken up again.
#![no_main]

use muhar_pdf::{Options, Prepared};

libfuzzer_sys::fuzz_target!(|pdf: &[u8]| {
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
