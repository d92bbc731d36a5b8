/*
 * Runs the SAM's core in strict seccomp mode, where any system call but read, write and exit kills it.
 *
 * Commands come on standard input. Each call to the platform goes out on standard output, and its
 * results come back. A message is a word, a count, and that many parts, each after its length.
 */

#define _GNU_SOURCE
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "muhar_core.h"

/* The words of the messages that are not calls. */
enum { REPLY = 100, EXECUTE = 101, MISBEHAVE = 102 };

/* All the memory that the core gets: blocks whose sizes are powers of two, each with a free list. */
static _Alignas(16) uint8_t heap[32 << 20];
static size_t used;
static void *free_blocks[64];

static _Noreturn void leave(int status) {
    for (;;) syscall(SYS_exit, status);
}

static unsigned size_class(size_t size) {
    unsigned bits = 4;
    while (((size_t)1 << bits) < size) bits++;
    return bits;
}

void *muhar_alloc(size_t size, size_t alignment) {
    if (alignment > 16 || size > sizeof heap) return NULL;
    unsigned bits = size_class(size);
    void *block = free_blocks[bits];
    if (block) {
        free_blocks[bits] = *(void **)block;
    } else if (used + ((size_t)1 << bits) <= sizeof heap) {
        block = heap + used;
        used += (size_t)1 << bits;
    }
    return block;
}

void muhar_free(void *block, size_t size) {
    *(void **)block = free_blocks[size_class(size)];
    free_blocks[size_class(size)] = block;
}

void muhar_lock(void) {}
void muhar_unlock(void) {}
_Noreturn void muhar_halt(void) { leave(2); }

static void take(void *into, size_t length) {
    for (ssize_t done; length > 0; length -= (size_t)done, into = (uint8_t *)into + done)
        if ((done = read(0, into, length)) <= 0) leave(0);
}

static void give(const void *from, size_t length) {
    for (ssize_t done; length > 0; length -= (size_t)done, from = (const uint8_t *)from + done)
        if ((done = write(1, from, length)) <= 0) leave(3);
}

static void send_message(uint32_t word, const muhar_bytes *parts, size_t count) {
    give((uint32_t[]){word, (uint32_t)count}, 8);
    for (size_t at = 0; at < count; at++) {
        give(&(uint32_t){(uint32_t)parts[at].length}, 4);
        give(parts[at].data, parts[at].length);
    }
}

static uint32_t receive_message(muhar_bytes parts[3]) {
    uint32_t start[2], length;
    take(start, sizeof start);
    for (uint32_t at = 0; at < start[1] && at < 3; at++) {
        take(&length, sizeof length);
        uint8_t *data = length > 0 ? muhar_alloc(length, 1) : NULL;
        if (length > 0 && !data) muhar_halt();
        take(data, length);
        parts[at] = (muhar_bytes){data, length};
    }
    return start[0];
}

enum muhar_status muhar_platform(enum muhar_call call, const muhar_bytes *arguments, size_t count,
                                 muhar_bytes results[3]) {
    send_message(call, arguments, count);
    return (enum muhar_status)receive_message(results);
}

int main(void) {
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) != 0) return 4;
    for (;;) {
        muhar_bytes command[3] = {{NULL, 0}};
        /* So that a test can see that the mode is in force. */
        if (receive_message(command) == MISBEHAVE) syscall(SYS_getpid);
        muhar_bytes reply = muhar_execute(command[0]);
        send_message(REPLY, &reply, 1);
        muhar_free((void *)reply.data, reply.length);
        if (command[0].length > 0) muhar_free((void *)command[0].data, command[0].length);
    }
}
