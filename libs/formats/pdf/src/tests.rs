//! The reader against values and files that no sound program writes. `tests/kit` has the real ones.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::document::Document;
use crate::fonts::{Fonts, is_unseen};
use crate::object::{Dictionary, Id, Object};
use crate::shaping::{isolated, shape};
use crate::stream::{Budget, pack, unpack};
use crate::syntax::{Reader, text_of};
use crate::{Options, Pages, Place, Prepared};

const ONE_PAGE: [&str; 3] = [
    "<</Type /Catalog /Pages 2 0 R>>",
    "<</Type /Pages /Kids [3 0 R] /Count 1 /MediaBox [0 0 595.2756 842]>>",
    "<</Type /Page /Parent 2 0 R>>",
];

fn file(objects: &[&str], trailer: &str) -> Vec<u8> {
    let (mut body, mut table) = ("%PDF-1.7\n".to_owned(), String::new());
    for (object, number) in objects.iter().zip(1..) {
        table += &format!("{:010} 00000 n \n", body.len());
        body += &format!("{number} 0 obj\n{object}\nendobj\n");
    }
    let (size, start) = (objects.len() + 1, body.len());
    let trailer = trailer.replace("START", &start.to_string());
    format!("{body}xref\n0 {size}\n0000000000 65535 f \n{table}trailer\n<</Size {size} /Root 1 0 R {trailer}>>\nstartxref\n{start}\n%%EOF").into()
}

fn refusal(pdf: Vec<u8>) -> String {
    let error = Prepared::new(pdf, &Options::default()).err();
    error.unwrap().to_string()
}

fn values() -> impl Strategy<Value = Object> {
    let name = || prop::collection::vec(any::<u8>(), 0..6);
    let leaf = prop_oneof![
        Just(Object::Null),
        any::<i64>().prop_map(Object::Integer),
        "-?[0-9]{0,3}\\.[0-9]{1,12}|true|<[0-9a-f ]{0,9}>|\\((a|%|\r|\\\\\\)|\\(\\)){0,6}\\)"
            .prop_map(Object::verbatim),
        name().prop_map(Object::Name),
        any::<(u32, u16)>().prop_map(|(number, generation)| Id(number, generation).into()),
    ];
    leaf.prop_recursive(4, 32, 5, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Object::Array),
            prop::collection::vec((name(), inner), 0..5)
                .prop_map(|entries| Dictionary(entries).into()),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn value_is_read_back_exactly_as_it_was_written(value in values()) {
        let mut written = Vec::new();
        value.write(&mut written);
        prop_assert_eq!(Reader::new(&written, 0).value().unwrap(), value);
    }

    #[test]
    fn any_text_stays_text(text in ".*") {
        prop_assert_eq!(text_of(&Object::text(&text)), Some(text));
    }

    #[test]
    fn text_of_any_directions_is_drawn_whole(reason in "[a1 (.)\u{915}\u{94d}\u{200d}\u{200f}\u{202b}-\u{202e}\u{2066}-\u{2069}]{1,24}", cut in 0..24usize) {
        let fonts = Fonts::for_text(&[], &[], &reason).unwrap();
        let paragraph = format!("Reason: {}", isolated(&reason));
        let cut = paragraph.ceil_char_boundary(cut + 1).min(paragraph.len() - 3);
        let mut drawn = Vec::new();
        for line in [0..cut, cut..paragraph.len()] {
            let glyphs = shape(&fonts, &paragraph, line).unwrap();
            drawn.extend(glyphs.iter().flat_map(|(glyph, _)| glyph.text.chars()));
        }
        let count = |text: &[char]| text.iter().filter(|each| !is_unseen(**each)).count();
        prop_assert_eq!(count(&drawn), count(&paragraph.chars().collect::<Vec<_>>()));
    }

    #[test]
    fn altered_file_is_refused_or_gives_one_that_opens(edits in prop::collection::vec((any::<prop::sample::Index>(), "[0-9 R/<>\\[\\]()%-]"), 1..4)) {
        let mut pdf = file(&ONE_PAGE, "");
        for (at, byte) in edits {
            *at.get_mut(&mut pdf) = byte.as_bytes()[0];
        }
        if let Ok(prepared) = Prepared::new(pdf.clone(), &Options::default()) {
            prop_assert!(prepared.bytes().starts_with(&pdf) && Document::open(prepared.bytes(), None).is_ok());
            prop_assert_eq!(Prepared::open(prepared.bytes().into()).unwrap().hash(), prepared.hash());
        }
    }
}

#[test]
fn loops_bombs_and_cuts_are_named() {
    let [catalog, pages, page] = ONE_PAGE;
    let deep = format!("<</Pages 2 0 R /A {}>>", "[".repeat(100_000));
    let mut bomb =
        b"%PDF-1.7\n1 0 obj <</Type /XRef /Size 1 /W [1 1 1] /Filter /FlateDecode>> stream\n"
            .to_vec();
    bomb.extend(pack(&vec![0; 65 << 20]));
    bomb.extend(b"\nendstream\nstartxref\n9\n%%EOF");
    let updated = Prepared::new(file(&ONE_PAGE, ""), &Options::default());
    let updated = updated.unwrap().bytes().to_vec();
    for (pdf, cause) in [
        (file(&ONE_PAGE, "/Prev START"), "form a loop"),
        (
            file(&ONE_PAGE, "/Size 99999999999"),
            "more than 8388607 objects",
        ),
        (
            file(&[catalog, "<</Kids [2 0 R]>>"], ""),
            "page tree is malformed",
        ),
        (file(&[catalog, "<</Kids []>>"], ""), "has no page"),
        (file(&[catalog, pages], ""), "page object 3 is missing"),
        (file(&[&deep, pages, page], ""), "over 100 levels"),
        (bomb, "over 64 MB"),
        (
            updated[..file(&ONE_PAGE, "").len() + 100].into(),
            "cut short",
        ),
        (updated, "already prepared"),
    ] {
        let refusal = refusal(pdf);
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn annotations_that_pages_share_get_the_stamp_only_on_the_chosen_one() {
    let page = "<</Type /Page /Parent 2 0 R /Annots 5 0 R>>";
    let objects = [ONE_PAGE[0], "<</Kids [3 0 R 4 0 R]>>", page, page, "[]"];
    let pdf = file(&objects, "");
    let options = Options {
        place: Place::Stamp(Default::default()),
        ..Default::default()
    };
    let prepared = Prepared::new(pdf.clone(), &options).unwrap();
    let document = Document::open(prepared.bytes(), None).unwrap();
    let pages = crate::pages::read(&document, &document.catalog().unwrap().1).unwrap();
    assert_eq!(
        [0, 1].map(|at| pages[at].annotations(&document).unwrap().len()),
        [0, 1]
    );
    assert_eq!(
        Prepared::new(pdf, &options).unwrap().hash(),
        prepared.hash()
    );
}

#[test]
fn hybrid_files_hidden_objects_are_found() {
    let packed = format!(
        "<</Type /ObjStm /N 1 /First 4>> stream\n3 0 {}\nendstream",
        ONE_PAGE[2]
    );
    let hidden = "<</Type /XRef /Size 6 /Index [3 1] /W [1 1 0]>> stream\n\x02\x04\nendstream";
    let objects = [ONE_PAGE[0], ONE_PAGE[1], "null", &packed, hidden];
    let offset =
        |object: &str| memchr::memmem::find(&file(&objects, ""), object.as_bytes()).unwrap();
    let pdf =
        String::from_utf8(file(&objects, &format!("/XRefStm {}", offset("5 0 obj")))).unwrap();
    let in_use = format!("{:010} 00000 n", offset("3 0 obj"));
    let pdf = pdf.replace(&in_use, "0000000000 00001 f");
    let prepared = Prepared::new(pdf.into(), &Options::default()).unwrap();
    let document = Document::open(prepared.bytes(), None).unwrap();
    assert!(
        document.dictionary(&Id(3, 0).into()).unwrap().has("Annots")
            && !document.index.trailer.has("XRefStm")
    );
}

#[test]
fn each_row_filter_is_undone() {
    let rows = [[0, 10, 20], [1, 5, 5], [2, 1, 1], [3, 2, 3], [4, 1, 255]];
    let written = b"<</Filter [/FlateDecode] /DecodeParms <</Predictor 12 /Columns 2>>>>";
    let dictionary = Reader::new(written, 0).value().unwrap();
    let dictionary = dictionary.into_dictionary().unwrap();
    let packed = pack(rows.as_flattened());
    assert_eq!(
        *unpack(&dictionary, &packed, &Budget::for_file(0)).unwrap(),
        [10, 20, 5, 10, 6, 11, 5, 11, 6, 10]
    );
}

#[test]
fn names_and_pages_are_read_as_people_write_them() {
    assert_eq!(
        text_of(&Object::verbatim("(a\\(\\142\\\r\n\\n\\351)")).unwrap(),
        "a(b\né"
    );
    let among = |text: &str| text.parse::<Pages>().and_then(|pages| pages.among(5)).ok();
    assert_eq!(
        [among(" ALL"), among("last, 1-2,2"), among("4–last")],
        [
            Some(vec![0, 1, 2, 3, 4]),
            Some(vec![0, 1, 4]),
            Some(vec![3, 4])
        ]
    );
    assert_eq!(
        ["", "0", "3-2", "6", "6-last", "1,,2"].map(among),
        [const { None }; 6]
    );
}
