// A geospatial index beside the shard key.
import assert from "node:assert/strict";

export default {
  async "a 2dsphere index serves queries across the shards of a geohash key"({ spread, shardsHit, pluck, SHARDS }) {
    const places = await spread("places", { geoHash: 1, category: 1 }, [
      { geoHash: "g", category: "" },
      { geoHash: "u", category: "" },
    ]);
    await places.createIndex({ location: "2dsphere" });
    const point = (...coordinates) => ({ type: "Point", coordinates });
    await places.insertMany([
      { _id: "New York", geoHash: "dr5r", category: "city", location: point(-74.01, 40.71) },
      { _id: "London", geoHash: "gcpv", category: "city", location: point(-0.13, 51.51) },
      { _id: "Paris", geoHash: "u09t", category: "city", location: point(2.35, 48.86) },
    ]);
    const aroundCalais = { location: { $geoWithin: { $centerSphere: [[1.86, 50.95], 500 / 6378] } } };
    assert.deepEqual(await pluck(places.find(aroundCalais).sort({ _id: 1 }), "_id"), ["London", "Paris"]);
    assert.deepEqual(await shardsHit(places, aroundCalais), SHARDS);
    assert.deepEqual(await shardsHit(places, { ...aroundCalais, geoHash: "u09t" }), ["shard2"]);
  },
};
