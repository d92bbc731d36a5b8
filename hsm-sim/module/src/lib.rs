//! A PKCS#11 module that forwards to SoftHSM, and fails or plays another vendor on command.
//!
//! `MUHAR_SIM_MODULE` names the real module, and `MUHAR_SIM_CONTROL` the control file.
//!
//! Every pointer here is one that the caller passed under PKCS#11's own rules, and goes on to the
//! real module unchanged. That is the safety argument for each `unsafe` block.

#![allow(non_snake_case, reason = "the names are the standard's")]

/// Calls the real module.
macro_rules! real {
    ($function:ident($($argument:expr),*)) => {
        match crate::REAL.as_ref().and_then(|real| real.list.$function) {
            Some(function) => function($($argument),*),
            None => CKR_FUNCTION_NOT_SUPPORTED,
        }
    };
}

mod faults;
mod script;

use std::slice::{from_raw_parts, from_raw_parts_mut};
use std::sync::LazyLock;

use cryptoki_sys::*;

use self::script::Script;

struct Real {
    _library: Pkcs11,
    list: CK_FUNCTION_LIST,
}

static REAL: LazyLock<Option<Real>> = LazyLock::new(|| unsafe {
    let (library, mut list) = (
        Pkcs11::new(std::env::var_os("MUHAR_SIM_MODULE")?).ok()?,
        std::ptr::null_mut(),
    );
    (library.C_GetFunctionList.as_ref().ok()?(&mut list) == CKR_OK).then(|| Real {
        list: *list,
        _library: library,
    })
});

/// Defines each function as the faults around its body, which by default is the real function.
macro_rules! module {
    ($($function:ident($($argument:ident: $type:ty),*) $(|$script:ident| $body:block)?;)*) => {
        $(unsafe extern "C" fn $function($($argument: $type),*) -> CK_RV {
            faults::around(stringify!($function), module!(@body $function($($argument),*) $(|$script| $body)?))
        })*

        static OWN: LazyLock<Option<CK_FUNCTION_LIST>> = LazyLock::new(|| {
            Some(CK_FUNCTION_LIST { $($function: Some($function),)* C_Finalize: Some(C_Finalize), C_Login: Some(log_in), C_OpenSession: Some(open_session), ..REAL.as_ref()?.list })
        });
    };
    (@body $function:ident($($argument:ident),*)) => { |_| unsafe { real!($function($($argument),*)) } };
    (@body $function:ident($($argument:ident),*) |$script:ident| $body:block) => { |$script| unsafe { $body } };
}

type Handle = CK_ULONG;
type Bytes = *mut CK_BYTE;
type Count = *mut CK_ULONG;
type Template = *mut CK_ATTRIBUTE;
type Mechanism = *mut CK_MECHANISM;

module! {
    C_GetSlotList(present: CK_BBOOL, slots: Count, count: Count) |script| {
        if script.has("remove-token") {
            *count = 0;
            return CKR_OK;
        }
        real!(C_GetSlotList(present, slots, count))
    };
    C_GetTokenInfo(slot: Handle, info: *mut CK_TOKEN_INFO) |script| {
        let outcome = real!(C_GetTokenInfo(slot, info));
        (*info).flags |= match script.number("pin-tries").map(|tries| tries.saturating_sub(script::wrong_pins())) {
            Some(0) => CKF_USER_PIN_LOCKED,
            Some(1) => CKF_USER_PIN_FINAL_TRY,
            _ => 0,
        };
        outcome
    };
    C_CloseSession(session: Handle);
    C_CreateObject(session: Handle, template: Template, count: CK_ULONG, object: Count) |script| {
        let class = from_raw_parts(template, count as usize).iter().find(|attribute| attribute.type_ == CKA_CLASS);
        let class = class.map(|class| class.pValue.cast::<CK_OBJECT_CLASS>().read_unaligned());
        if script.has("no-plaintext-keys") && matches!(class, Some(CKO_SECRET_KEY | CKO_PRIVATE_KEY)) {
            return CKR_TEMPLATE_INCONSISTENT;
        }
        real!(C_CreateObject(session, template, count, object))
    };
    C_DestroyObject(session: Handle, object: Handle);
    C_GetAttributeValue(session: Handle, object: Handle, template: Template, count: CK_ULONG) |script| {
        let outcome = real!(C_GetAttributeValue(session, object, template, count));
        for attribute in from_raw_parts_mut(template, count as usize) {
            let is_point = attribute.type_ == CKA_EC_POINT && !attribute.pValue.is_null() && outcome == CKR_OK;
            if is_point && script.has("bare-points") {
                from_raw_parts_mut(attribute.pValue.cast::<u8>(), attribute.ulValueLen as usize).rotate_left(2);
                attribute.ulValueLen -= 2;
            }
        }
        outcome
    };
    C_SetAttributeValue(session: Handle, object: Handle, template: Template, count: CK_ULONG);
    C_FindObjectsInit(session: Handle, template: Template, count: CK_ULONG);
    C_FindObjects(session: Handle, objects: Count, most: CK_ULONG, count: Count);
    C_FindObjectsFinal(session: Handle);
    C_EncryptInit(session: Handle, mechanism: Mechanism, key: Handle) |script| {
        if script.has("own-iv") && (*mechanism).mechanism == CKM_AES_GCM {
            let parameters = (*mechanism).pParameter.cast::<CK_GCM_PARAMS>().read_unaligned();
            real!(C_GenerateRandom(session, parameters.pIv, parameters.ulIvLen));
        }
        real!(C_EncryptInit(session, mechanism, key))
    };
    C_Encrypt(session: Handle, input: Bytes, length: CK_ULONG, output: Bytes, written: Count);
    C_DecryptInit(session: Handle, mechanism: Mechanism, key: Handle);
    C_Decrypt(session: Handle, input: Bytes, length: CK_ULONG, output: Bytes, written: Count);
    C_SignInit(session: Handle, mechanism: Mechanism, key: Handle);
    C_Sign(session: Handle, input: Bytes, length: CK_ULONG, output: Bytes, written: Count);
    C_GenerateKey(session: Handle, mechanism: Mechanism, template: Template, count: CK_ULONG, key: Count);
    C_GenerateKeyPair(session: Handle, mechanism: Mechanism, public: Template, publics: CK_ULONG, private: Template, privates: CK_ULONG, public_key: Count, private_key: Count) |script| {
        if script.has("no-ed25519") && (*mechanism).mechanism == CKM_EC_EDWARDS_KEY_PAIR_GEN {
            return CKR_MECHANISM_INVALID;
        }
        real!(C_GenerateKeyPair(session, mechanism, public, publics, private, privates, public_key, private_key))
    };
    C_WrapKey(session: Handle, mechanism: Mechanism, under: Handle, key: Handle, output: Bytes, written: Count) |script| {
        with_wrap(script, *mechanism, |mechanism| real!(C_WrapKey(session, mechanism, under, key, output, written)))
    };
    C_UnwrapKey(session: Handle, mechanism: Mechanism, under: Handle, input: Bytes, length: CK_ULONG, template: Template, count: CK_ULONG, key: Count) |script| {
        with_wrap(script, *mechanism, |mechanism| real!(C_UnwrapKey(session, mechanism, under, input, length, template, count, key)))
    };
    C_DeriveKey(session: Handle, mechanism: Mechanism, base: Handle, template: Template, count: CK_ULONG, key: Count);
}

/// The module's one export.
///
/// # Safety
///
/// `list` must be valid to write.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn C_GetFunctionList(list: *mut *const CK_FUNCTION_LIST) -> CK_RV {
    let Some(own) = OWN.as_ref() else {
        return CKR_GENERAL_ERROR;
    };
    unsafe { *list = own };
    CKR_OK
}

unsafe extern "C" fn C_Finalize(reserved: *mut std::ffi::c_void) -> CK_RV {
    faults::change(|device| {
        device.is_wedged = false;
        unsafe { real!(C_Finalize(reserved)) }
    })
}

unsafe extern "C" fn open_session(
    slot: Handle,
    flags: CK_FLAGS,
    application: *mut std::ffi::c_void,
    notify: CK_NOTIFY,
    session: Count,
) -> CK_RV {
    faults::change(|device| device.slot = slot);
    faults::around("C_OpenSession", |_| unsafe {
        real!(C_OpenSession(slot, flags, application, notify, session))
    })
}

unsafe extern "C" fn log_in(
    session: Handle,
    user: CK_USER_TYPE,
    pin: Bytes,
    length: CK_ULONG,
) -> CK_RV {
    let outcome = faults::around("C_Login", |_| unsafe {
        real!(C_Login(session, user, pin, length))
    });
    if matches!(outcome, CKR_OK | CKR_PIN_INCORRECT) {
        script::count_login(outcome == CKR_OK);
    }
    if outcome == CKR_OK {
        faults::change(|device| {
            device.pin = unsafe { from_raw_parts(pin, length as usize) }.into()
        });
    }
    outcome
}

/// SoftHSM has RFC 5649 only under the older name.
fn with_wrap(
    script: &Script,
    mut mechanism: CK_MECHANISM,
    call: impl FnOnce(Mechanism) -> CK_RV,
) -> CK_RV {
    match mechanism.mechanism {
        CKM_AES_KEY_WRAP_PAD if script.has("kwp-only") => return CKR_MECHANISM_INVALID,
        CKM_AES_KEY_WRAP_KWP if script.has("kwp-only") => {
            mechanism.mechanism = CKM_AES_KEY_WRAP_PAD
        }
        _ => {}
    }
    call(&mut mechanism)
}
