"""``price · value``."""

from collections.abc import Iterator
from typing import Any

from dmpc_koopman.problem.schedule import Varying
from dmpc_koopman.problem.terms.base import Given, Level, Steps, Term, Words
from dmpc_koopman.problem.toml_table import Named
from dmpc_koopman.problem.units import kilowatts


class PriceKeys(Named):
    price: Varying = 0.0


class Price(Term):
    """Every signal has this term, so that an update can give it a price."""

    spec: PriceKeys
    is_paid = True

    def quantities(self) -> dict[str, Level]:
        return {"price": self.spec.price}

    def changeable(self) -> dict[str, Any]:
        return self.quantities()

    def cost(self, value: Any, given: Given) -> Any:
        return given["price"] * value

    def describe(self, words: Words) -> Iterator[str]:
        if self.spec.price:
            yield f"Price: {words.cost('price', self.spec.price)}"

    def charges(self, steps: Steps) -> Iterator[tuple[str, float]]:
        if not self.spec.price:
            return
        given = self.given(steps)
        paid = float(given["price"] @ steps.values) if steps.paid is None else steps.paid
        bought = "Energy cost" if kilowatts(self.spec.unit) else "Running cost"
        yield f"{'Revenue' if (given['price'] <= 0).all() else bought} ({self.signal})", paid
