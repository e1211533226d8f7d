"""The doubles on which sin, cos and tan are hardest to compute."""

import math

import mpmath


def nearest_to_right_angles(exponents):
    """For each e, the doubles q 2^e that come nearest a multiple of pi/2: the q are a continued fraction's."""
    bits = 1300
    with mpmath.workprec(bits + 100):
        turns = int(mpmath.ldexp(2 / mpmath.pi, bits))
    for exponent in exponents:
        modulus = 2 ** (bits - exponent)
        a, b, before, q, found = modulus, turns % modulus, 0, 1, []
        while q < 2**53:
            found.append(q)
            a, b, before, q = b, a % b, q, a // b * q + before
        yield from (math.ldexp(q, exponent) for q in found[-2:])


HARD_ANGLES = [196082960748244.8, *nearest_to_right_angles([*range(-50, 60), *range(60, 970, 11), 797])]
