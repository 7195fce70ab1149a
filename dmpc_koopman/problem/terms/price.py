"""``price · value``, or ``sell_price · value`` while the value is below zero."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from dmpc_koopman.problem.schedule import Varying, ever_above
from dmpc_koopman.problem.terms.base import Given, Level, Limit, Steps, Term, Words
from dmpc_koopman.problem.toml_table import Named
from dmpc_koopman.problem.units import kilowatts

SELLING = "selling"  # the key of the limit at zero, below which each unit earns less than its price


class PriceKeys(Named):
    price: Varying = 0.0
    sell_price: Varying | None = None

    @property
    def is_priced(self) -> bool:
        return bool(self.price or self.sell_price)

    @model_validator(mode="after")
    def _convex(self) -> Self:
        if self.sell_price is not None and (prices := ever_above(self.sell_price, self.price)):
            raise ValueError(
                f"sell_price {prices[0]:g} is above price {prices[1]:g}, so the cost is not "
                "convex; lower it to at most the price, at all times"
            )
        return self


class Price(Term):
    """Every signal has this term, so that an update can give it a price."""

    spec: PriceKeys
    is_paid = True

    def quantities(self) -> dict[str, Level]:
        return {key: price for key, price in self.changeable().items() if price is not None}

    def changeable(self) -> dict[str, Any]:
        return {"price": self.spec.price, "sell_price": self.spec.sell_price}

    def cost(self, value: Any, given: Given) -> Any:
        return given["price"] * value

    def limits(self, given: Given) -> Iterator[Limit]:
        if self.spec.sell_price is not None:
            yield Limit(SELLING, -1, 0.0, given["price"] - given["sell_price"])

    def describe(self, words: Words) -> Iterator[str]:
        if self.spec.is_priced:
            yield f"Price: {words.cost('price', self.spec.price)}"
        if self.spec.sell_price is not None:
            yield f"Selling price: {words.cost('sell_price', self.spec.sell_price)}"

    def charges(self, steps: Steps) -> Iterator[tuple[str, float]]:
        if not self.spec.is_priced:
            return
        given = self.given(steps)
        paid = float(given["price"] @ steps.values) if steps.paid is None else steps.paid
        cost = f"{'Energy' if kilowatts(self.spec.unit) else 'Running'} cost ({self.signal})"
        revenue = f"Revenue ({self.signal})"
        if self.spec.sell_price is None:
            yield revenue if (given["price"] <= 0).all() else cost, paid
            return
        sold = np.minimum(steps.values, 0)
        yield cost, paid - float(given["price"] @ sold)
        yield revenue, float(given["sell_price"] @ sold)
