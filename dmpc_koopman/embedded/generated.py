"""CasADi functions as C that shares one static work space."""

from collections.abc import Sequence

import casadi as ca

from dmpc_koopman.export.c_code import NO_WARNINGS

# CasADi's dense product runs along rows. Along columns, compilers can vectorise it.
_PRODUCT = """void casadi_mtimes_dense(const casadi_real* x, casadi_int nrow_x, casadi_int ncol_x,
    const casadi_real* y, casadi_int ncol_y, casadi_real* z, casadi_int tr) {
"""
_BY_COLUMNS = """  for (casadi_int c = 0; c < ncol_y && !tr; ++c)
    accumulate(z + c * nrow_x, nrow_x, y + c * ncol_x, ncol_x, x, nrow_x);
  if (!tr) return;
"""
_WRAPPER = """
{signature} {{
  const casadi_real *arg[{most_arguments}] = {{{arguments}}};
  casadi_real *res[{most_results}] = {{{results}}};
  {inner}(arg, res, integer_work, real_work, 0);
}}
"""


def c_source(functions: Sequence[ca.Function], name: str) -> tuple[str, list[str]]:
    """C with a plain ``<name>_math_<function>`` for each, and their signatures.

    Unlike an exported model's, these are not re-entrant, which keeps the stack small.
    """
    generator = ca.CodeGenerator(f"{name}_math", {"casadi_int": "int"})
    signatures, wrappers = [], []
    inners = [_renamed(function, f"{name}_casadi_{function.name()}") for function in functions]
    for function, inner in zip(functions, inners, strict=True):
        generator.add(inner)
        arguments, results = function.name_in(), function.name_out()
        parameters = [
            *(f"const double *{n}" for n in arguments),
            *(f"double *{n}" for n in results),
        ]
        signatures.append(f"void {name}_math_{function.name()}({', '.join(parameters)})")
        wrappers.append(
            _WRAPPER.format(
                signature=signatures[-1],
                inner=inner.name(),
                most_arguments=inner.sz_arg(),
                most_results=inner.sz_res(),
                arguments=", ".join(arguments),
                results=", ".join(results),
            )
        )
    work = (
        f"\nstatic casadi_int integer_work[{1 + max(inner.sz_iw() for inner in inners)}];"
        f"\nstatic casadi_real real_work[{1 + max(inner.sz_w() for inner in inners)}];\n"
    )
    code = generator.dump().replace(_PRODUCT, _PRODUCT + _BY_COLUMNS)
    include = f'#include "{name}_private.h"\n\n'
    return "".join([include, NO_WARNINGS, code, work, *wrappers]), signatures


def _renamed(function: ca.Function, name: str) -> ca.Function:
    """With dense results, as C expects."""
    arguments = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    return ca.Function(name, arguments, [ca.densify(r) for r in function.call(arguments, True)])
