//! The two names under which devices offer AES key wrap with padding.

use cryptoki::mechanism::vendor_defined::VendorDefinedMechanism;
use cryptoki::mechanism::{Mechanism, MechanismType};
use serde::Deserialize;

const CKM_AES_KEY_WRAP_KWP: std::ffi::c_ulong = 0x210b;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum KeyWrap {
    #[default]
    Pad,
    Kwp,
}

impl KeyWrap {
    pub(crate) fn mechanism(self) -> Mechanism<'static> {
        match self {
            Self::Pad => Mechanism::AesKeyWrapPad,
            Self::Kwp => {
                // SAFETY: the type is `repr(transparent)` over this integer, and any value is valid.
                #[allow(unsafe_code, reason = "cryptoki 0.12 has no name for this mechanism")]
                let kind = unsafe {
                    std::mem::transmute::<std::ffi::c_ulong, MechanismType>(CKM_AES_KEY_WRAP_KWP)
                };
                Mechanism::VendorDefined(VendorDefinedMechanism::new::<()>(kind, None))
            }
        }
    }
}
