// Writes stop-words.json: which words of the stopwords-iso lists MongoDB also ignores, as one bit for each word.
// Usage: node stop-words.mjs MONGOD_URI. The keys of existing text indexes depend on the result.
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { MongoClient } from "mongodb";

const require = createRequire(import.meta.url);
const lists = require("stopwords-iso");
const client = await MongoClient.connect(process.argv[2]);
const collection = client.db("shardlite_stop_words").collection("c");
await collection.createIndex({ text: "text" });

async function isStopWord(word, code) {
  const { queryPlanner } = await collection.find({ $text: { $search: word, $language: code } }).explain("queryPlanner");
  return queryPlanner.winningPlan.parsedTextQuery.terms.length === 0;
}

const masks = {};
for (const code of Object.keys(require("../../query/text/stop-words.json"))) {
  const words = lists[code === "nb" ? "no" : code];
  const mask = Buffer.alloc(Math.ceil(words.length / 8));
  for (const [i, word] of words.entries()) {
    if (!word.startsWith("-") && (await isStopWord(word, code))) mask[i >> 3] |= 1 << (i & 7);
  }
  masks[code] = mask.toString("base64");
}
await collection.db.dropDatabase();
await client.close();
writeFileSync(new URL("../../query/text/stop-words.json", import.meta.url), `${JSON.stringify(masks, null, 2)}\n`);
