// The one command of GridFS that runs on the server. The rest of GridFS is its clients' work.

import { createHash } from "node:crypto";
import { fail } from "../base/errors.ts";
import type { Reply } from "../base/request.ts";
import { Binary, doc, isNumeric, toNumber } from "../base/values.ts";
import { find } from "../cluster/router/reads.ts";
import { batchesOf } from "../query/pipeline/source.ts";
import { parseQuery } from "../query/query.ts";
import { refused, text } from "./arguments.ts";
import { type Call, type Commands, command, reply } from "./command.ts";

const CHUNKS_AT_A_TIME = 16;
async function fileMd5({ cluster, operation, db, value }: Call, root: string): Promise<Reply> {
  const query = parseQuery({ filter: doc({ files_id: { $eq: value } }), sort: doc({ n: 1 }) });
  const chunks = find(cluster, operation, `${db}.${root}.chunks`, { query, batchSize: CHUNKS_AT_A_TIME });
  const hash = createHash("md5");
  let numChunks = 0;
  for await (const batch of batchesOf(chunks)) {
    for (const chunk of batch) {
      const [n, data] = [chunk.get("n"), chunk.get("data")];
      if (!isNumeric(n) || toNumber(n) !== numChunks) fail(10040, `chunks out of order: chunk ${numChunks} is missing`);
      if (!(data instanceof Binary)) fail(50849, `The data of chunk ${numChunks} is not binary`);
      hash.update(data.value());
      numChunks++;
    }
  }
  return reply({ numChunks, md5: hash.digest("hex") });
}

export const gridFsCommands: Commands = {
  filemd5: command({
    arguments: { root: text, partialOk: refused, startAt: refused, md5state: refused },
    privilege: { action: "find", resource: "database" },
    run: (call, { root }) => fileMd5(call, root || "fs"),
  }),
};
