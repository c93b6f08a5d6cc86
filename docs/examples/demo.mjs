// `npm start`: shards the zip codes of the United States by state, queries them, and moves some.
import { open } from "shardlite";
import zipcodes from "zipcodes";

const NAMESPACE = "places.zips";

const client = await open(":memory:", { shards: 3 });
const zips = client.db("places").collection("zips");

async function showQuery(title, filter) {
  const { queryPlanner } = await zips.find(filter).explain();
  const shards = queryPlanner.winningPlan.shards.map(({ shardName }) => shardName).sort();
  console.log(`${title} ${JSON.stringify(filter)}: ${await zips.countDocuments(filter)} found on ${shards.join(", ")}`);
}

async function showDistribution() {
  for (const { shard, storageStats } of await zips.aggregate([{ $collStats: { storageStats: {} } }]).toArray()) {
    console.log(`  ${shard}: ${storageStats.count - storageStats.numOrphanDocs} documents`);
  }
}

async function moveFrom(state, shard) {
  const bound = { state, _id: "" };
  await client.sh.splitAt(NAMESPACE, bound);
  await client.sh.moveChunk(NAMESPACE, bound, shard);
  console.log(`Split at ${state}, and moved the upper chunk to ${shard}`);
}

const [primaryShard, ...otherShards] = (await client.sh.listShards()).map(({ _id }) => _id).sort();
await client.sh.stopBalancer();
await client.sh.enableSharding("places", primaryShard);
await client.sh.shardCollection(NAMESPACE, { state: 1, _id: 1 });

const documents = Object.values(zipcodes.codes)
  .filter(({ country }) => country === "US")
  .map(({ zip, city, state, longitude, latitude }) => ({ _id: zip, city, state, location: [longitude, latitude] }));
const started = performance.now();
await zips.insertMany(documents);
console.log(`Loaded ${documents.length} zip codes in ${Math.round(performance.now() - started)} ms`);
await showDistribution();

for (const [index, state] of ["KY", "OH"].slice(0, otherShards.length).entries()) {
  await moveFrom(state, otherShards[index]);
}
await showDistribution();

await showQuery("Targeted ", { state: "NY" });
await showQuery("Broadcast", { city: "Springfield" });
await client.close();
