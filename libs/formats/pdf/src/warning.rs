//! What a caller should know of a PDF that can be signed all the same.

/// Its text is a sentence or two for a person, about "it", the PDF.
#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Warning {
    /// So many bytes follow the PDF's end.
    #[error(
        "It has {0} bytes after its end, such as a web server may add. They are kept, and the signature covers them."
    )]
    Tail(usize),
    /// The pages that people see are made from XFA, and are not the file's own.
    #[error(
        "It is a dynamic XFA form. The stamp is on the page that readers without XFA show in its place, and a reader with XFA will not show it. To have a stamp on the form, print it to a new PDF and sign that."
    )]
    DynamicForm,
    /// The form has `NeedAppearances`.
    #[error(
        "Its form asks readers to draw the fields afresh (NeedAppearances). The signature covers their values but not their look, some readers then leave stamps out, and some offer to save the file, which may break it. To avoid that, have a PDF program save the filled form first."
    )]
    Redrawn,
    /// It claims to be PDF/A or PDF/UA, and will not be once signed. This says which, and why.
    #[error("It will no longer be {0}.")]
    Nonconforming(String),
    /// The signature in this field is already broken, for this reason.
    #[error(
        "Its earlier signature {0:?} is already broken: {1}. Saving a signed PDF anew, or decrypting it, does that. If that signature matters, start from the file as it was issued."
    )]
    Broken(String, &'static str),
    /// What the chosen field's seed values ask for.
    #[error("Its field {0}.")]
    Seed(String),
}
