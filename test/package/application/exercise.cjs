/** Uses the engine, the files, and each part that loads late: patterns, decimals and the wire door. */
module.exports = async function exercise({ open, Decimal128 }, directory) {
  const writer = await open(directory, { shards: 2 });
  await writer.sh.shardCollection("d.c", { _id: "hashed" });
  await writer
    .db("d")
    .collection("c")
    .insertOne({ _id: 1, name: "abbc", price: new Decimal128("0.1") });
  await writer
    .db("d")
    .collection("c")
    .updateOne({ _id: 1 }, { $inc: { price: new Decimal128("0.2") } });
  await writer.listen({ port: 0 });
  await writer.close();

  const reader = await open(directory);
  const found = await reader
    .db("d")
    .collection("c")
    .findOne({ name: /(a|b)+c$/ });
  await reader.close();
  return String(found?.price) === "0.3" ? "ok" : `found ${JSON.stringify(found)}`;
};
