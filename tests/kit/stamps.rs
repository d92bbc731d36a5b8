//! What Poppler shows of a stamp.

use super::Desk;
use crate::harness::assert_holds;
use crate::harness::tools::{command, holds_bytes, run};

impl Desk {
    /// The stamp's left, top, right and bottom from the shown page's top left, then those of the red in it.
    fn stamp(&self, before: &str, after: &str, page: usize) -> Vec<i32> {
        let sides = self
            .run(&format!(
                "python @peers/pdf_kit.py stamp {before} {after} {page}"
            ))
            .ok();
        sides
            .split_whitespace()
            .map(|side| side.parse().unwrap())
            .collect()
    }
}

#[track_caller]
fn assert_near(found: &[i32], expected: &[i32]) {
    let is_near = found.len() == expected.len()
        && found.iter().zip(expected).all(|(a, b)| a.abs_diff(*b) <= 1);
    assert!(is_near, "{found:?}, not {expected:?}");
}

/// The top left of the peer's mark, in a stamp of the usual size.
const RED: [i32; 4] = [6, 14, 28, 30];

#[test]
fn stamp_is_upright_and_in_place_on_rotated_and_cropped_pages() {
    let desk = Desk::new();
    desk.run("qpdf --rotate=90:1 --rotate=180:2 --rotate=270:3 cropped.pdf turned.pdf")
        .ok();
    desk.sign("turned.pdf", "corner.pdf", "--pages all --mark mark.png");
    desk.sign(
        "turned.pdf",
        "placed.pdf",
        "--pages 1,2-3 --at 10,20 --mark mark.png",
    );
    for (page, [width, height]) in (1..).zip([[550, 400], [400, 550], [550, 400], [400, 550]]) {
        assert_near(
            &desk.stamp("turned.pdf", "corner.pdf", page),
            &[[width - 204, height - 84, width - 24, height - 24], RED].concat(),
        );
        let placed = [[10, height - 80, 190, height - 20], RED].concat();
        assert_near(
            &desk.stamp("turned.pdf", "placed.pdf", page),
            if page < 4 { &placed } else { &[] },
        );
    }
}

#[test]
fn stamp_fills_its_field_and_steps_aside_for_others() {
    let desk = Desk::new();
    desk.sign("fields.pdf", "field.pdf", "--field Landlord");
    assert_near(
        &desk.stamp("fields.pdf", "field.pdf", 2),
        &[60, 672, 280, 742],
    );
    desk.sign("plain.pdf", "one.pdf", "--at top-left");
    desk.sign("one.pdf", "two.pdf", "--at top-left");
    assert_near(&desk.stamp("one.pdf", "two.pdf", 4), &[210, 24, 390, 84]);
    desk.sign("form.pdf", "beside.pdf", "--stamp");
    assert_near(
        &desk.stamp("form.pdf", "beside.pdf", 4),
        &[205, 758, 385, 818],
    );
    desk.sign(
        "plain.pdf",
        "low.pdf",
        "--size 200x16 --name Asha --reason Agreed --location Pune",
    );
    assert_near(
        &desk.stamp("plain.pdf", "low.pdf", 4),
        &[371, 802, 571, 818],
    );
    desk.sign("plain.pdf", "unseen.pdf", "--name Nobody");
    assert_near(&desk.stamp("plain.pdf", "unseen.pdf", 1), &[]);
}

#[test]
fn form_stops_asking_readers_to_redraw_it_only_if_no_value_could_vanish() {
    let desk = Desk::new();
    desk.sign("loose.pdf", "blank.pdf", "--stamp");
    assert_near(
        &desk.stamp("loose.pdf", "blank.pdf", 4),
        &[391, 758, 571, 818],
    );
    desk.sign("loose-filled.pdf", "filled.pdf", "--stamp");
    assert_holds(
        &desk.run("qpdf --json --json-key=acroform filled.pdf").ok(),
        "\"needappearances\": true",
    );
}

#[test]
fn photograph_is_turned_upright_and_loses_its_metadata() {
    let desk = Desk::new();
    for orientation in 2..=8 {
        let name = format!("{orientation}.pdf");
        desk.prepare("plain.pdf", &name, &format!("--mark mark{orientation}.jpg"));
        let name = name + ".prepared";
        assert_near(&desk.stamp("plain.pdf", &name, 4)[4..], &RED);
        assert!(!holds_bytes(&desk.read(&name), b"PrivateCamera"));
    }
}

#[test]
fn text_stays_text_and_devanagari_is_shaped() {
    let desk = Desk::new();
    desk.sign("plain.pdf", "text.pdf", r"--stamp --size 400x90 --name श्रीमती~कीर्ति~द्विवेदी --reason )~Tj~/ByteRange~\(~<b> --location Zürich");
    let text = desk.run("pdftotext -f 4 text.pdf -").ok();
    for part in [
        "Digitally signed by",
        "श्रीमती कीर्ति द्विवेदी",
        " IST",
        r"Reason: ) Tj /ByteRange \( <b>",
        "Location: Zürich",
    ] {
        assert_holds(&text, part);
    }

    // क्ष is one glyph, and कि is one cluster of two.
    desk.prepare("plain.pdf", "shaped", "--stamp --name क्षकि");
    let unpacked = desk.run("qpdf --qdf shaped.prepared -").bytes();
    let unpacked = String::from_utf8_lossy(&unpacked);
    let line = unpacked
        .split("<feff0915094d09370915093f>>> BDC")
        .nth(1)
        .unwrap();
    assert_eq!(line.split("EMC").next().unwrap().matches(" Tj").count(), 3);
    assert_holds(&unpacked, "> <0915094d0937>\n");
    assert_holds(&unpacked, "> <0915093f>\n");
}

#[test]
fn right_to_left_text_is_drawn_in_the_order_that_fribidi_gives() {
    let desk = Desk::new();
    for (number, reason) in [
        "رقم 25000 روپے",
        "25000 روپے (نقد) وصول.",
        "قرض HDFC 12-34 کی قسط ۲۵۰",
        "Paid to محمد 25000, نقد",
    ]
    .into_iter()
    .enumerate()
    {
        let words = format!("--size 500x90 --reason {}", reason.replace(' ', "~"));
        desk.prepare("plain.pdf", &number.to_string(), &words);
        let drawn = desk
            .run(&format!(
                "python @peers/pdf_kit.py glyphs {number}.prepared"
            ))
            .ok();
        // Its order for each letter, with no shaping or mirroring.
        let mut fribidi = command(desk.0.path(), "fribidi --nopad --novisual --vtol");
        let order = run(&mut fribidi, reason.as_bytes()).ok();
        let letters: Vec<_> = reason.chars().collect();
        let shown = order
            .split_whitespace()
            .map(|at| letters[at.parse::<usize>().unwrap()]);
        assert_holds(&drawn, &format!("Reason: {}\n", shown.collect::<String>()));
    }
}

#[test]
fn scheduled_scripts_take_the_machines_fonts_or_name_the_package() {
    let desk = Desk::new();
    let names = "عائشہ আশা આશા ਆਸ਼ਾ ಆಶಾ ആശ ꯑꯁꯥ ᱟᱥᱟ ଆଶା ஆஷா ఆశా ڪراچي";
    desk.sign(
        "plain.pdf",
        "all.pdf",
        &format!("--size 500x90 --name {}", names.replace(' ', "~")),
    );
    let drawn = desk.run("python @peers/pdf_kit.py glyphs all.pdf").ok();
    assert!(
        names.chars().all(|letter| drawn.contains(letter)),
        "{drawn}"
    );

    for name in names.split(' ') {
        let line = format!("muhar pdf prepare plain.pdf --stamp --name {name} --out out.pdf");
        let mut bare = command(desk.0.path(), &line);
        bare.envs(["HOME", "XDG_DATA_HOME", "XDG_DATA_DIRS"].map(|name| (name, desk.0.path())));
        run(&mut bare, b"").fails_with("Install fonts-noto-core");
    }
}
