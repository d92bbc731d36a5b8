//! The error codes of eSign 3.3, sections 5.1 to 5.3, and of eSign 2.1.

use crate::XmlError;

macro_rules! codes {
    ($($name:ident = $number:literal $title:literal,)*) => {
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        pub enum ErrorCode {
            $($name = $number,)*
        }

        impl ErrorCode {
            fn title(self) -> &'static str {
                match self {
                    $(Self::$name => $title,)*
                }
            }
        }
    };
}

codes! {
    Format = 101 "Invalid request format",
    SignerId = 102 "Invalid signer ID",
    Version = 103 "Invalid version",
    Signature = 104 "XML signature validation failed",
    Txn = 105 "Invalid transaction ID",
    AspId = 106 "Invalid ASP ID",
    Certificate = 107 "Invalid digital signature",
    NoDocument = 108 "No document",
    TooManyDocuments = 109 "Too many documents",
    Timestamp = 110 "Invalid timestamp",
    WaitPeriod = 111 "Invalid maximum wait period",
    Duplicate = 112 "Duplicate transaction ID",
    Timeout = 113 "User timeout",
    Authentication = 114 "Authentication failed",
    Other = 199 "Not signed",
    Hash = 201 "Invalid document hash",
    SignatureType = 202 "Invalid response signature type",
    DocumentUrl = 203 "Invalid document URL",
    DocumentInfo = 204 "Invalid document information",
    HashAlgorithm = 205 "Invalid hash algorithm",
    Rejected = 206 "User Rejected",
    DocumentOther = 299 "Document not signed",
    StatusFormat = 301 "Invalid request format",
    NotFound = 302 "Transaction not found",
    StatusVersion = 303 "Invalid version",
    StatusOther = 399 "Status unavailable",
    // Those that only eSign 2.1 has, by their ESP-nnn numbers.
    Malformed = 0 "Malformed request",
    Consent = 410 "No consent",
    AuthMode = 901 "Invalid authentication mode",
    NoAspId = 902 "No ASP ID",
    NoTimestamp = 907 "No timestamp",
    NoTxn = 909 "No transaction ID",
    Cancelled = 944 "Cancelled",
    CancelledAfterCode = 945 "Cancelled after a code was sent",
    Parsing = 992 "Unreadable request",
}

impl ErrorCode {
    /// `advice` tells the integrator what to change.
    pub fn because(self, advice: impl std::fmt::Display) -> Fault {
        Fault {
            code: self,
            message: format!("{}: {advice}", self.title()),
            document: None,
        }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{} {message}", *code as u16)]
pub struct Fault {
    pub code: ErrorCode,
    pub message: String,
    /// The `id` of the document that caused it.
    pub document: Option<u8>,
}

impl Fault {
    /// The status API has its own numbers for three of the faults.
    pub fn for_status(self) -> Self {
        let (_title, advice) = self.message.split_once(": ").unwrap_or_default();
        match self.code {
            ErrorCode::Format | ErrorCode::Txn => ErrorCode::StatusFormat.because(advice),
            ErrorCode::Version => ErrorCode::StatusVersion.because(advice),
            ErrorCode::Other => ErrorCode::StatusOther.because(advice),
            _ => self,
        }
    }
}

impl From<XmlError> for Fault {
    fn from(error: XmlError) -> Self {
        ErrorCode::Format.because(error)
    }
}
