/* The SAM's core, for a platform that is written in C. docs/porting.md says what each call must keep to. */

#ifndef MUHAR_CORE_H
#define MUHAR_CORE_H

#include <stddef.h>
#include <stdint.h>

/* With a length of 0, the pointer is never read or freed. */
typedef struct {
    const uint8_t *data;
    size_t length;
} muhar_bytes;

/* The one entry point. Calls may overlap. The caller gives the reply to muhar_free. */
muhar_bytes muhar_execute(muhar_bytes command);

/* The platform supplies all that follows. */

/* NULL makes the core halt. */
void *muhar_alloc(size_t size, size_t alignment);
void muhar_free(void *block, size_t size);
/* One lock, which the core never takes twice. With one thread they may do nothing. */
void muhar_lock(void);
void muhar_unlock(void);
/* The core's memory cannot be trusted any more. Start again from NVRAM. */
_Noreturn void muhar_halt(void);

/*
 * Each call's arguments, and after the arrow its results. A label is text, like muhar-sam-sealing-2.
 * A kind is AES-256-wrapping, AES-256-sealing, P-256-transport or P-256-signing. An algorithm is p256,
 * rsa2048 or rsa3072. A public key is a DER SubjectPublicKeyInfo. A yes or no is one byte, 1 or 0.
 */
enum muhar_call {
    MUHAR_NOW,          /* -> Unix milliseconds, in 8 big-endian bytes. It must not fail */
    MUHAR_RANDOM,       /* a count, in 4 big-endian bytes -> that many. It must not fail */
    MUHAR_READ_NVRAM,   /* -> what was last written, or nothing */
    MUHAR_WRITE_NVRAM,  /* up to 4,000 bytes, to be written wholly or not at all. It must not fail */
    MUHAR_TERMS,        /* -> the keeper's terms, as JSON */
    MUHAR_ENCRYPT,      /* key, IV, associated data, text -> AES-256-GCM's ciphertext and tag. It must not fail */
    MUHAR_DECRYPT,      /* key, IV, associated data, ciphertext and tag -> text */
    MUHAR_AGREE_ONCE,   /* a P-256 point -> a new key's point, the x of their ECDH */
    MUHAR_VERIFY,       /* public key, digest, signature */
    MUHAR_HOLDS,        /* label -> yes or no */
    MUHAR_CREATE_KEY,   /* label, kind, a recovery key or nothing -> check value as text, witness, copy or nothing */
    MUHAR_RESTORE_KEY,  /* label, kind, witness, copy, recovery key */
    MUHAR_CHECK_KEY,    /* label, kind, witness */
    MUHAR_DESTROY_KEY,  /* label -> whether there was one */
    MUHAR_PUBLIC_KEY,   /* label -> public key */
    MUHAR_SIGN,         /* label, digest -> DER-encoded ECDSA */
    MUHAR_SEAL,         /* label, context, text -> sealed */
    MUHAR_OPEN,         /* label, context, sealed -> text */
    MUHAR_AGREE,        /* label, a P-256 point, which it must check -> the x of their ECDH */
    MUHAR_GENERATE,     /* label of the wrapping key, algorithm -> public key, wrapped key */
    MUHAR_SIGN_WRAPPED, /* algorithm, wrapped key, digest -> signature */
    MUHAR_REWRAP        /* label of the wrapping key, algorithm, wrapped key -> wrapped key */
};

enum muhar_status {
    MUHAR_DONE,
    /* A signature, a point, or a sealed or wrapped value is not sound. */
    MUHAR_UNSOUND,
    MUHAR_FAILED
};

/* The results start empty. Each is from muhar_alloc, with an alignment of 1, and the core frees it. */
enum muhar_status muhar_platform(enum muhar_call call, const muhar_bytes *arguments, size_t count,
                                 muhar_bytes results[3]);

#endif
