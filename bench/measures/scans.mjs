// The scans of orders that several measures time.

/** A backward scan uses no columns, so it shows what a scan of documents costs. */
export const BACKWARD = { hint: { $natural: -1 } };

const TOTALS = [{ $group: { _id: "$region", revenue: { $sum: "$total" }, mean: { $avg: "$weight" } } }];

export const SCANS = {
  count: (orders, options) => orders.countDocuments({ status: "shipped", total: { $gt: 50_000 } }, options),
  group: (orders, options) => orders.aggregate(TOTALS, options).toArray(),
};
