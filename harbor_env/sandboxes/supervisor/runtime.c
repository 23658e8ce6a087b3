/* The little of a C library that the supervisor needs. Linking a real one would have every install from
 * source compile it first, which takes well over a minute. Its headers still give the types and constants. */
#include "supervisor.h"

#if defined(__x86_64__)
__asm__(".globl _start\n_start: mov (%rsp), %rdi\n lea 8(%rsp), %rsi\n and $-16, %rsp\n call main");

static long trap(long number, const long *a) {
    register long r10 __asm__("r10") = a[3], r8 __asm__("r8") = a[4], r9 __asm__("r9") = a[5];
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a[0]), "S"(a[1]), "d"(a[2]), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
}
#elif defined(__aarch64__)
__asm__(".globl _start\n_start: ldr x0, [sp]\n add x1, sp, #8\n bl main");

static long trap(long number, const long *a) {
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = a[0], x1 __asm__("x1") = a[1];
    register long x2 __asm__("x2") = a[2], x3 __asm__("x3") = a[3], x4 __asm__("x4") = a[4], x5 __asm__("x5") = a[5];
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5) : "memory");
    return x0;
}
#endif

int *__errno_location(void) {
    static int value;
    return &value;
}

long system_call(long number, const long *arguments) {
    long result = trap(number, arguments);
    return result < 0 && result > -4096 ? (errno = -result, -1) : result;
}

_Noreturn void quit(int status, const char *complaint) {
    if (complaint) write_all(STDERR_FILENO, complaint, strlen(complaint));
    for (;;) sys(exit_group, status);
}

void *memcpy(void *restrict to, const void *restrict from, size_t size) { return memmove(to, from, size); }

void *memmove(void *to, const void *from, size_t size) {
    char *target = to;
    const char *source = from;
    if (target < source)
        for (size_t i = 0; i < size; i++) target[i] = source[i];
    else
        while (size--) target[size] = source[size];
    return to;
}

void *memset(void *to, int byte, size_t size) {
    while (size--) ((char *)to)[size] = byte;
    return to;
}

size_t strlen(const char *text) {
    size_t size = 0;
    while (text[size]) size++;
    return size;
}

int strcmp(const char *left, const char *right) {
    while (*left && *left == *right) left++, right++;
    return (unsigned char)*left - (unsigned char)*right;
}

static struct buffer spare; /* Mapping memory for each request would cost more than the request. */

void reserve(struct buffer *buffer, size_t more) {
    if (buffer->size + more <= buffer->capacity) return;
    if (!buffer->bytes && spare.capacity >= more) {
        *buffer = spare;
        spare = (struct buffer){0};
        return;
    }
    size_t capacity = (2 * (buffer->size + more) + CHUNK) & -CHUNK;
    long address = buffer->bytes ? sys(mremap, buffer->bytes, buffer->capacity, capacity, MREMAP_MAYMOVE)
                                 : sys(mmap, 0, capacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (address == -1) quit(1, "supervisor: out of memory\n");
    buffer->bytes = (char *)address;
    buffer->capacity = capacity;
}

void append(struct buffer *buffer, const void *bytes, size_t size) {
    reserve(buffer, size);
    memcpy(buffer->bytes + buffer->size, bytes, size);
    buffer->size += size;
}

/* An emptied buffer is given back, but for one small one: our memory counts towards the task's limit. */
void consume(struct buffer *buffer, size_t size) {
    buffer->size -= size;
    if (buffer->size && size) memmove(buffer->bytes, buffer->bytes + size, buffer->size);
    if (buffer->size) return;
    if (!spare.bytes && buffer->capacity <= 2 * CHUNK) spare = *buffer;
    else if (buffer->bytes) sys(munmap, buffer->bytes, buffer->capacity);
    *buffer = (struct buffer){0};
}

void release(struct buffer *buffer) { consume(buffer, buffer->size); }

/* Valid until the next call. */
const char *decimal(long value) {
    static char digits[24];
    char *first = digits + sizeof digits - 1;
    unsigned long rest = value < 0 ? -(unsigned long)value : (unsigned long)value;
    do *--first = '0' + rest % 10;
    while (rest /= 10);
    if (value < 0) *--first = '-';
    return first;
}
