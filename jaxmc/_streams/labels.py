"""The name of every use of randomness.

A key has one stream. Each `Role` is a cipher key at a fixed distance from a stream, and only ever
encrypts counters. Each `Label` names a new stream, which is the cipher's output. So distances never
add up, and two uses meet only if two 64-bit outputs are equal by chance.
"""

import enum


@enum.unique
class Role(enum.IntEnum):
    """What a stream can give. The numbers fix the draws, and so checkpoints depend on them."""

    POINTS = 0
    LABELLED_STREAMS = 1
    COORDINATE_KEYS = 5
    NUMBERED_STREAMS = 6
    CHAIN_KEYS = 14
    CHAIN_NORMALS = 17
    CHAIN_UNIFORMS = 18


@enum.unique
class Label(enum.IntEnum):
    """Work that must not see the draws of `estimate` or `sample`. Each is used in one place."""

    SUPPORT_PROBE = 0
    COLD_START = 1
    WARM_UP = 2
    DESCENT = 3
    EXPLORATION = 4
    TRIALS = 5
    SINGLE_STEP = 6
    GIBBS_BLOCK = 7
    ANNEALING_PILOT = 8
    BOUND_SEARCH = 9
    USER_POINTS = 10
    TUNED_RUN = 11
    SCREENING = 12
    PLAIN_RUN = 13
    ACTIVE_LEARNING = 14
    TRANSPORT_MAPS = 15
    LEARNING_FROM_HISTORY = 16
    LEVEL = 17
    ACCEPTANCE = 18
    CUT_SETS = 19
    BOUNDARIES = 20
    MEMBERS = 21
    CONTROL_CHECK = 22
    MEMBER_SCREENING = 23
