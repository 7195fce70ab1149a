"""A model as C, from CasADi's code generator, behind plain functions of arrays."""

import re
from collections.abc import Mapping

import casadi as ca

from dmpc_koopman.models.model import Model

NO_WARNINGS = """#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-variable"
#endif
"""  # of those that CasADi's code gives
_WRAPPER = """
{signature} {{
  casadi_int iw[{integers}];
  casadi_real w[{reals}], result[{size}];
  const casadi_real* arg[{arguments}] = {{{names}}};
  casadi_real* res[{results}] = {{result}};
  int i, status = {inner}(arg, res, iw, w, 0);
  for (i = 0; i < {size}; ++i) {out}[i] = result[i];
  return status;
}}
"""
_HEADER = """/* A model in physical units, at steps of {step:g} s. Functions return 0 on success.
 * Inputs: {inputs}
 * Outputs: {outputs}
 * A result may overwrite an argument. A past holds one sample after another, the oldest first. */
#ifndef {NAME}_H
#define {NAME}_H

{sizes}

#ifdef __cplusplus
extern "C" {{
#endif
{declarations}
#ifdef __cplusplus
}}
#endif

#endif
"""


def c_sources(model: Model, functions: Mapping[str, ca.Function], name: str) -> tuple[str, str]:
    """The text of ``<name>.c`` and ``<name>.h``. They need only ``math.h``, and no heap."""
    generator, signatures, wrappers = ca.CodeGenerator(name), [], []
    for role, function in functions.items():
        rows = [ca.MX.sym("x", *function.size_in(i)[::-1]) for i in range(function.n_in())]
        result = ca.densify(function.call([x.T for x in rows], True)[0])  # C stores by rows
        inner = ca.Function(f"{name}_{role}_casadi", rows, [result])
        generator.add(inner)
        names, out = function.name_in(), function.name_out(0)
        parameters = ", ".join([*(f"const double* {n}" for n in names), f"double* {out}"])
        signatures.append(f"int {name}_{role}({parameters})")
        wrappers.append(
            _WRAPPER.format(
                signature=signatures[-1],
                integers=inner.sz_iw() + 1,
                reals=inner.sz_w() + 1,
                arguments=inner.sz_arg(),
                results=inner.sz_res(),
                size=inner.nnz_out(0),
                names=", ".join(names),
                inner=inner.name(),
                out=out,
            )
        )
    counts = {
        "STATES": model.latent_size,
        "INPUTS": len(model.inputs),
        "OUTPUTS": len(model.outputs),
        "PAST": model.past_length,
    }
    header = _HEADER.format(
        step=model.sample_time,
        NAME=name.upper(),
        inputs=in_comment(", ".join(model.inputs)),
        outputs=in_comment(", ".join(model.outputs)),
        sizes="\n".join(f"#define {name.upper()}_{key} {count}" for key, count in counts.items()),
        declarations="\n".join(f"{signature};" for signature in signatures),
    )
    return "".join([NO_WARNINGS, generator.dump(), f'\n#include "{name}.h"\n', *wrappers]), header


def check_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", name):
        raise ValueError(f"name must be letters, digits and single underscores, not {name!r}")


def in_comment(text: str) -> str:
    return re.sub(r"[^\w ,.%()\[\]+/-]", "_", text, flags=re.ASCII)
