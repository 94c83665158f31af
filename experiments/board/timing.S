/* In assembly, so that the compiler cannot move anything between the readings of the timer. */
    .syntax unified
    .thumb
    .text
    .global timed_call, nothing, known_loop

    .equ TIMER_VALUE, 0x40000004

/* Calls r3(r0, r1, r2) on the stack that ends at the fifth argument. Returns the timer's ticks. */
    .thumb_func
timed_call:
    push {r4-r6, lr}
    ldr r4, =TIMER_VALUE
    mov r6, sp
    ldr r5, [sp, #16]
    mov sp, r5
    ldr r5, [r4]
    blx r3
    ldr r0, [r4]
    subs r0, r5, r0
    mov sp, r6
    pop {r4-r6, pc}

/* One instruction. */
    .thumb_func
nothing:
    bx lr

/* 4 r0 + 2 instructions, and 16 bytes of stack. */
    .thumb_func
known_loop:
    push {r4-r6, lr}
1:  vadd.f32 s0, s0, s0
    ldr r4, [sp]
    subs r0, #1
    bne 1b
    pop {r4-r6, pc}
