"""The limited-memory BFGS model, and its minimiser in a box.

Equations are from Byrd, Lu, Nocedal and Zhu (1995), in which the Hessian is
B = θI - W M Wᵀ with W = [Y, θS]. Here θ is moved from W into M, so that W is just the stored
pairs: row 2j of ``pairs`` is yⱼ and row 2j + 1 is sⱼ. Short vectors and matrices list the
``count`` y's first, and then the s's.
"""

cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk

from basin._core.linalg.blas cimport blas_int
from basin._core.runtime.arrays cimport doubles, new_vector
from basin._core.linalg.loops cimport add_multiple, clamp, inner, is_held, matrix, vector

cnp.import_array()

cdef enum:
    BLOCK = 128  # variables gathered for one call of BLAS

cdef struct Model:
    Py_ssize_t n, capacity, count, newest
    double theta
    double* pairs
    double* products  # row i holds sᵢ·yⱼ and sᵢ·sⱼ in turn, for each j no newer than i

cdef struct Site:
    const double* x
    const double* g
    const double* lower
    const double* upper

cdef struct Breakpoint:
    double time
    Py_ssize_t variable


cdef Model read(memory) except *:
    cdef cnp.ndarray pairs = memory.pairs
    cdef Model model
    model.pairs = doubles(pairs, 2)
    model.capacity, model.n = pairs.shape[0] // 2, pairs.shape[1]
    model.products = matrix(memory.products, model.capacity, 2 * model.capacity)
    cdef Py_ssize_t stored = memory.stored
    if stored < 0 or model.capacity == 0:
        raise ValueError("the correction pairs are inconsistent")
    model.count = min(stored, model.capacity)
    model.newest = (stored + model.capacity - 1) % model.capacity
    model.theta = 1
    return model


cdef inline double* column(const Model* model, Py_ssize_t a) noexcept nogil:
    """Column ``a`` of W."""
    return model.pairs + model.n * (2 * a if a < model.count else 2 * (a - model.count) + 1)


cdef inline bint is_newer(const Model* model, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return i > j if (i > model.newest) == (j > model.newest) else i < j


cdef inline double curvature(const Model* model, Py_ssize_t j) noexcept nogil:
    return model.products[2 * model.capacity * j + 2 * j]


def store_pair(memory, cnp.ndarray step, cnp.ndarray change):
    """Put s and y in the place of the oldest pair, and count them in ``memory.stored``.

    The products with the other pairs are needed, and taken, only if ``memory.bounded``.
    """
    cdef Model model = read(memory)
    cdef Py_ssize_t row, n = model.n, slot = (model.newest + 1) % model.capacity
    cdef const double* s = vector(step, n)
    memcpy(model.pairs + 2 * slot * n, vector(change, n), n * sizeof(double))
    memcpy(model.pairs + (2 * slot + 1) * n, s, n * sizeof(double))
    cdef bint bounded = memory.bounded
    cdef Py_ssize_t end = 2 * max(model.count, slot + 1) if bounded else 2 * slot + 1
    for row in range(0 if bounded else 2 * slot, end):
        model.products[2 * model.capacity * slot + row] = inner(s, model.pairs + row * n, n)
    memory.stored += 1


def model_step(memory, double scale, cnp.ndarray point, cnp.ndarray gradient, box):
    """The step towards the model's minimum in the box, for θ = 1 / ``scale``.

    It is zero if rounding has left the model without positive curvature.
    """
    cdef Model model = read(memory)
    cdef Py_ssize_t n = model.n, k = 2 * model.count
    cdef cnp.ndarray result = new_vector(n), scratch = new_vector(model.capacity)
    cdef double* step = vector(result, n)
    cdef Site site = Site(vector(point, n), vector(gradient, n), NULL, NULL)
    if not scale > 0:
        memset(step, 0, n * sizeof(double))
        return result
    model.theta = 1 / scale
    if box is not None:
        site.lower, site.upper = vector(box.lower, n), vector(box.upper, n)

    # The model's minimum over the variables that no bound holds is often in the box. It is then
    # at least as low as the paper's step, and costs less to find.
    cdef Py_ssize_t i, held = 0, leaving = 0
    for i in range(0 if box is None else n):
        if is_held(site.x[i], site.g[i], site.lower[i], site.upper[i]):
            held += 1
        elif site.x[i] == site.lower[i] or site.x[i] == site.upper[i]:
            leaving += 1
    if not held:
        two_loops(&model, site.g, step, doubles(scratch, 1))
        if box is None or stays_inside(&site, step, n):
            return result
    scratch = new_vector(3 * n + k * (3 * k + 4 + 2 * BLOCK))
    cdef double* cauchy = doubles(scratch, 1)
    cdef double* work = cauchy + 3 * n
    if held and not leaving:
        memset(cauchy, 0, n * sizeof(double))
        memset(work, 0, k * sizeof(double))
        if subspace_step(&model, &site, cauchy, step, work) and stays_inside(&site, step, n):
            return result

    if not (
        cauchy_step(&model, &site, cauchy, step, <Breakpoint*> (cauchy + n), work)
        and subspace_step(&model, &site, cauchy, step, work)
    ):
        memset(step, 0, n * sizeof(double))
    else:
        return_to_box(&site, cauchy, step, n)
    return result


cdef bint stays_inside(const Site* site, const double* step, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if not site.lower[i] - site.x[i] <= step[i] <= site.upper[i] - site.x[i]:
            return False
    return True


cdef void two_loops(const Model* model, const double* g, double* d, double* alpha) noexcept nogil:
    """d = -B⁻¹g, by Nocedal's (1980) recursion.

    Each pass over d applies one pair's correction and takes the product that the next one needs.
    """
    cdef Py_ssize_t i, age, n = model.n, count = model.count, j = model.newest
    cdef double weight = 0, scale = 1 / model.theta
    cdef const double* correction = g
    for i in range(n):
        d[i] = -g[i]
    for age in range(count):
        j = model.newest - age + (count if age > model.newest else 0)
        alpha[j] = add_then_inner(d, weight, correction, column(model, count + j), n) * (
            1 / curvature(model, j)
        )
        weight, correction = -alpha[j], column(model, j)
    for i in range(n):
        d[i] = scale * (d[i] + weight * correction[i])
    weight = 0
    for age in range(count - 1, -1, -1):
        j = model.newest - age + (count if age > model.newest else 0)
        weight = alpha[j] - add_then_inner(d, weight, correction, column(model, j), n) * (
            1 / curvature(model, j)
        )
        correction = column(model, count + j)
    add_multiple(d, weight, correction, n)


cdef inline double add_then_inner(
    double* target, double weight, const double* source, const double* other, Py_ssize_t n
) noexcept nogil:
    cdef double even = 0, odd = 0, first, second
    cdef Py_ssize_t i
    for i in range(0, n - 1, 2):
        first, second = target[i] + weight * source[i], target[i + 1] + weight * source[i + 1]
        even += first * other[i]
        odd += second * other[i + 1]
        target[i], target[i + 1] = first, second
    if n % 2:
        target[n - 1] += weight * source[n - 1]
        even += target[n - 1] * other[n - 1]
    return even + odd


cdef bint factor(double* a, Py_ssize_t k) noexcept nogil:
    """LDLᵀ in place, from the upper triangle, with D inverted. Half of D must be negative."""
    cdef Py_ssize_t i, j
    cdef double pivot
    for i in range(k):
        pivot = a[i * k + i]
        if not (pivot < 0 if 2 * i < k else pivot > 0):
            return False
        a[i * k + i] = pivot = 1 / pivot
        for j in range(i + 1, k):
            if a[i * k + j] != 0:
                add_multiple(a + j * k + j, -a[i * k + j] * pivot, a + i * k + j, k - j)
    return True


cdef void solve(const double* a, double* b, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(k):
        add_multiple(b + i + 1, -b[i] * a[i * k + i], a + i * k + i + 1, k - i - 1)
    for i in range(k - 1, -1, -1):
        b[i] = (b[i] - inner(a + i * k + i + 1, b + i + 1, k - i - 1)) * a[i * k + i]


cdef bint factor_middle(const Model* model, double* a) noexcept nogil:
    """Factor M⁻¹ = [[-D, Lᵀ/θ], [L/θ, SᵀS/θ]] (3.4)."""
    cdef Py_ssize_t i, j, count = model.count, k = 2 * count
    cdef const double* products
    cdef double scale = 1 / model.theta
    memset(a, 0, k * k * sizeof(double))
    for i in range(count):
        products = model.products + 2 * model.capacity * i
        a[i * k + i] = -curvature(model, i)
        for j in range(count):
            if is_newer(model, i, j):
                a[j * k + count + i] = products[2 * j] * scale
            if i == j or is_newer(model, i, j):
                a[(count + min(i, j)) * k + count + max(i, j)] = products[2 * j + 1] * scale
    return factor(a, k)


cdef void sift_down(Breakpoint* heap, Py_ssize_t size, Py_ssize_t at) noexcept nogil:
    cdef Breakpoint item = heap[at]
    cdef Py_ssize_t child = 2 * at + 1
    while child < size:
        child += child + 1 < size and heap[child + 1].time < heap[child].time
        if item.time <= heap[child].time:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = item


cdef inline double room(const Site* site, Py_ssize_t i, double direction) noexcept nogil:
    """The step that takes variable ``i`` to its bound in this direction."""
    return (site.upper[i] if direction > 0 else site.lower[i]) - site.x[i]


cdef bint cauchy_step(
    const Model* model, const Site* site, double* z, double* d, Breakpoint* heap, double* work
) noexcept nogil:
    """Algorithm CP: z is the step to the first minimum along the projected gradient path.

    On return, the start of ``work`` holds M Wᵀz.
    """
    cdef Py_ssize_t i, a, size = 0, moving = 0, n = model.n, k = 2 * model.count
    cdef double* mc = work
    cdef double* mp = work + k
    cdef double* w = work + 2 * k
    cdef double* mw = work + 3 * k
    cdef double* middle = work + 4 * k
    cdef double g, interval, time = 0
    if not factor_middle(model, middle):
        return False
    for i in range(n):
        z[i] = 0
        d[i] = 0 if is_held(site.x[i], site.g[i], site.lower[i], site.upper[i]) else -site.g[i]
        if d[i] != 0:
            moving += 1
            heap[size] = Breakpoint(room(site, i, d[i]) / d[i], i)  # (4.1)
            size += heap[size].time < INFINITY
    for i in range(size // 2 - 1, -1, -1):
        sift_down(heap, size, i)
    for a in range(k):
        mc[a] = 0
        w[a] = mp[a] = inner(column(model, a), d, n)
    solve(middle, mp, k)
    cdef double slope = -inner(d, d, n)
    cdef double bend = -model.theta * slope - inner(w, mp, k)
    if not bend > 0:
        return False
    cdef double least_bend = DBL_EPSILON * bend

    while size and heap[0].time - time <= -slope / bend:
        i, interval, time = heap[0].variable, heap[0].time - time, heap[0].time
        size, moving = size - 1, moving - 1
        heap[0] = heap[size]
        sift_down(heap, size, 0)
        g, z[i], d[i] = site.g[i], room(site, i, d[i]), 0
        for a in range(k):
            w[a] = mw[a] = column(model, a)[i]
        solve(middle, mw, k)
        add_multiple(mc, interval, mp, k)
        slope += interval * bend + g * (g + model.theta * z[i] - inner(w, mc, k))  # (4.9)
        bend -= g * (model.theta * g + 2 * inner(w, mp, k) + g * inner(w, mw, k))  # (4.10)
        bend = max(bend, least_bend)
        add_multiple(mp, g, mw, k)  # (4.11)

    interval = max(-slope / bend, 0) if moving else 0
    add_multiple(z, time + interval, d, n)
    add_multiple(mc, interval, mp, k)
    return True


cdef inline bint is_free(const Site* site, const double* z, Py_ssize_t i) noexcept nogil:
    return site.lower[i] - site.x[i] < z[i] < site.upper[i] - site.x[i]


cdef void split_products(
    const Model* model, const Site* site, const double* z, double* grams, double* blocks
) noexcept nogil:
    """The upper triangles of WᵀW over the variables on a bound, and then over the free ones."""
    cdef blas_int k = 2 * model.count
    cdef blas_int[2] filled = [0, 0]
    cdef int side
    cdef Py_ssize_t i, a
    cdef double one = 1
    memset(grams, 0, 2 * k * k * sizeof(double))
    for i in range(model.n):
        side = is_free(site, z, i)
        for a in range(k):
            blocks[(side * BLOCK + filled[side]) * k + a] = column(model, a)[i]
        filled[side] += 1
        for side in range(2):
            if filled[side] == BLOCK or (filled[side] and i == model.n - 1):
                dsyrk(
                    "L", "N", &k, &filled[side], &one, blocks + side * BLOCK * k, &k,
                    &one, grams + side * k * k, &k,
                )
                filled[side] = 0


cdef bint factor_reduced(
    const Model* model, const Site* site, const double* z, double* a
) noexcept nogil:
    """Factor θM⁻¹ - WᵀZZᵀW (5.11), with each block formed so that nothing cancels."""
    cdef Py_ssize_t i, j, at, count = model.count, k = 2 * count
    cdef double* bound = a + k * k
    cdef double* free = bound + k * k
    split_products(model, site, z, bound, free + k * k)
    for i in range(k):
        for j in range(i, k):
            at = i * k + j
            if i >= count or (j >= count and is_newer(model, j - count, i)):
                a[at] = bound[at]
            else:
                a[at] = -free[at]
    for i in range(count):
        a[i * k + i] -= model.theta * curvature(model, i)
    return factor(a, k)


cdef bint subspace_step(
    const Model* model, const Site* site, const double* z, double* step, double* work
) noexcept nogil:
    """From the Cauchy step z, minimise over the variables that it leaves free (section 5.1)."""
    cdef Py_ssize_t i, a, n = model.n, k = 2 * model.count
    cdef double* v = work + k
    cdef double* reduced = work + 4 * k
    for i in range(n):
        step[i] = site.g[i] + model.theta * z[i]
    for a in range(k):
        add_multiple(step, -work[a], column(model, a), n)
    for i in range(n):
        step[i] = step[i] if is_free(site, z, i) else 0  # the reduced gradient (5.4)
    if k and not factor_reduced(model, site, z, reduced):
        return False
    for a in range(k):
        v[a] = inner(column(model, a), step, n)
    solve(reduced, v, k)
    for a in range(k):
        add_multiple(step, v[a], column(model, a), n)
    for i in range(n):
        step[i] = -step[i] / model.theta if is_free(site, z, i) else 0  # (5.11)
    return True


cdef void return_to_box(
    const Site* site, const double* z, double* step, Py_ssize_t n
) noexcept nogil:
    """Project z + step if that leads downhill (Morales and Nocedal 2011), else shorten (5.8)."""
    cdef Py_ssize_t i
    cdef double slope = 0, share = 1
    for i in range(n):
        slope += site.g[i] * clamp(z[i] + step[i], room(site, i, -1), room(site, i, 1))
    if slope >= 0:
        for i in range(n):
            if step[i] != 0:
                share = min(share, (room(site, i, step[i]) - z[i]) / step[i])
    for i in range(n):
        step[i] = clamp(z[i] + share * step[i], room(site, i, -1), room(site, i, 1))
