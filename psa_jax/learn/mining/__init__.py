"""From raw columns to a few readable rules.

`thresholds` and `items` cut columns into conditions. `itemsets` and `associations` list the
frequent and confident conjunctions. `selection` chooses rules that predict well together: it takes
`candidates` from residuals, makes `moves` on a quadratic model of the `losses`, refits by `newton`,
and keeps the `width` of the model low.
"""

from psa_jax.learn.mining.associations import MinedRules, mine_rules
from psa_jax.learn.mining.itemsets import frequent_itemsets

__all__ = ["MinedRules", "frequent_itemsets", "mine_rules"]
