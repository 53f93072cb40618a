"""What kind each of JAX's operations is. A test holds these lists to the installed version.

An operation that is in none of them counts as a possible jump, and as noise if it takes a key.
"""

from .._backend.jaxprs import COMPOSITE


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


CALLS = _names(
    f"""jit call closed_call eval_jaxpr remat2 custom_jvp_call custom_vjp_call custom_vmap_call
    in_groups {COMPOSITE}"""
)
KINKS = _names(
    """abs max min clamp reduce_max reduce_min cummax cummin sort reduce_window_max
    reduce_window_min scatter-max scatter-min pmax pmin"""
)
BOUNDED = _names(
    """add add_any sub mul neg square sqrt cbrt exp exp2 expm1 exp2m1 sin cos sinpi cospi sinh cosh
    tanh logistic asin acos atan asinpi acospi atanpi asinh acosh erf erfc bessel_i0e bessel_i1e
    igamma igammac regularized_incomplete_beta fma fmuladd polynomial one_minus_square real imag
    conj complex nextafter reduce_precision convert_element_type select_n stop_gradient
    reduce_sum reduce_prod cumsum cumprod cumlogsumexp reduce_window_sum dot_general scaled_dot
    symmetric_product fft conv_general_dilated broadcast_in_dim reshape transpose squeeze rev slice
    split concatenate stack unstack tile pad gather dynamic_slice dynamic_update_slice scatter
    scatter-add scatter-sub scatter-mul copy device_put name stage sharding_constraint
    optimization_barrier psum pbroadcast ppermute all_gather all_to_all ragged_all_to_all"""
)
WITH_POLES = _names(
    """div integer_pow pow rsqrt log log2 log1p log2p1 tan tanpi atanh erf_inv lgamma digamma
    polygamma zeta igamma_grad_a random_gamma_grad cholesky triangular_solve tridiagonal_solve
    custom_linear_solve"""
)
CONTINUOUS = BOUNDED | WITH_POLES | KINKS
DECISIONS = _names(
    """lt le gt ge eq ne lt_to le_to eq_to is_finite sign floor ceil round argmax argmin rem atan2
    atan2pi top_k approx_top_k"""
)
SEARCHED = _names(
    """lu qr svd eig eigh schur hessenberg tridiagonal reduce reduce_window select_and_gather_add
    select_and_scatter select_and_scatter_add bitcast_convert_type pure_callback io_callback
    random_gamma"""
)
"""These may jump where no comparison shows it, so a search for jumps goes by their values."""
WITHOUT_REALS = _names(
    """and or xor not shift_left shift_right_arithmetic shift_right_logical clz population_count
    mulhi reduce_and reduce_or reduce_xor iota empty axis_index platform_index create_token
    after_all dce_sink random_seed random_split random_fold_in random_clone random_wrap
    random_unwrap"""
)
"""No real number passes through these."""
NOISE = _names("random_bits random_gamma random_poisson threefry2x32 rng_bit_generator rng_uniform")

SUMS = _names("reduce_sum reduce_prod cumsum cumprod cumlogsumexp reduce_window_sum dot_general")
ARITHMETIC = _names("add add_any sub mul div pow")
BRANCH_CUTS = _names("log log2 log1p log2p1 sqrt rsqrt pow asin acos atan asinh acosh atanh")
SIGMOIDS = _names("atan atanpi tanh logistic erf erfc")
SATURATING = SIGMOIDS | _names("exp exp2 expm1 exp2m1 max min clamp")

_CONTROL_FLOW = _names("cond scan while")
_CLASSIFIED = CALLS | _CONTROL_FLOW | CONTINUOUS | DECISIONS | SEARCHED | WITHOUT_REALS | NOISE


def is_classified(name: str) -> bool:
    return name in _CLASSIFIED
