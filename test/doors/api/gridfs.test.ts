import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { expect, test } from "vitest";
import type { GridFSBucket, ObjectId } from "../../../core/doors/index.ts";
import { failure, throughBothDoors } from "./doors.ts";

const CONTENT = Buffer.from(Array.from({ length: 1000 }, (_, i) => i * 7));

async function store(bucket: GridFSBucket, name: string, ...parts: Buffer[]): Promise<ObjectId> {
  const upload = bucket.openUploadStream(name, { metadata: { parts: parts.length } });
  await pipeline(Readable.from(parts), upload);
  return upload.id;
}

throughBothDoors("GridFS", (door) => {
  test("stores files in chunks, and reads ranges and revisions", async () => {
    const bucket = new door.Bucket(door.db, { chunkSizeBytes: 300 });
    const id = await store(bucket, "a", CONTENT.subarray(0, 10), CONTENT.subarray(10));
    expect(await bucket.find().toArray()).toMatchObject([
      { length: 1000, chunkSize: 300, filename: "a", metadata: { parts: 2 } },
    ]);
    expect(await door.db.collection("fs.chunks").countDocuments()).toBe(4);
    expect(await buffer(bucket.openDownloadStream(id))).toEqual(CONTENT);
    expect(await buffer(bucket.openDownloadStream(id, { start: 299, end: 601 }))).toEqual(CONTENT.subarray(299, 601));
    await store(bucket, "a");
    expect(await buffer(bucket.openDownloadStreamByName("a"))).toHaveLength(0);
    expect(await buffer(bucket.openDownloadStreamByName("a", { revision: 0 }))).toHaveLength(1000);
  });

  test("renames, deletes, and reports what is missing", async () => {
    const bucket = new door.Bucket(door.db, { bucketName: "pictures", chunkSizeBytes: 300 });
    const chunks = door.db.collection("pictures.chunks");
    const id = await store(bucket, "a", CONTENT);
    await bucket.rename(id, "b");
    expect(await failure(buffer(bucket.openDownloadStreamByName("a")))).toMatchObject({ code: "ENOENT" });
    await chunks.deleteOne({ n: 1 });
    await expect(buffer(bucket.openDownloadStreamByName("b"))).rejects.toThrow("ChunkIsMissing");
    await bucket.delete(id);
    expect(await chunks.countDocuments()).toBe(0);
    await expect(bucket.delete(id)).rejects.toThrow("File not found");
  });
});
