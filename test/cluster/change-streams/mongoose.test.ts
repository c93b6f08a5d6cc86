import { on, once } from "node:events";
import mongoose from "mongoose";
import { expect, test } from "vitest";
import { MongoMemoryReplSet, MongoMemoryServer } from "../../../core/doors/memory-server/index.ts";

test.each([
  ["MongoMemoryServer", MongoMemoryServer],
  ["MongoMemoryReplSet", MongoMemoryReplSet],
])("Mongoose's Model.watch() works on a %s", async (_name, Server) => {
  await using server = await Server.create();
  const connection = await mongoose.createConnection(server.getUri("app")).asPromise();
  try {
    const User = connection.model("User", new mongoose.Schema({ name: String }));
    await User.init();
    const stream = User.watch([], { fullDocument: "updateLookup" });
    const changes = on(stream, "change");
    await once(stream, "resumeTokenChanged");
    const user = await User.create({ name: "Ada" });
    await user.updateOne({ name: "Grace" });
    expect((await changes.next()).value).toMatchObject([{ operationType: "insert", fullDocument: { name: "Ada" } }]);
    expect((await changes.next()).value).toMatchObject([{ operationType: "update", fullDocument: { name: "Grace" } }]);
    await stream.close();
  } finally {
    await connection.close();
  }
});
