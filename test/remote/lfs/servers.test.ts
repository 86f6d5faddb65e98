/**
 * LFS servers that differ from the usual: older replies, expiring links, limits, and uploads that get lost.
 */
import { sha256 } from "../../../lib/git/object-id.ts";
import { altering, download, fileOf, isBatch, outcomesOf, serving } from "../support/lfs.ts";

const asLinks = altering(({ actions, ...object }) => ({ ...object, _links: actions }));
const withoutVerify = altering(({ actions, ...object }) => ({
  ...object,
  actions: actions && { ...actions, verify: undefined },
}));

test("`_links` serves in place of `actions`, both ways", async () => {
  const { server, lfs } = await serving([], { intercept: asLinks });
  expect(await lfs.upload([fileOf("new")])).toEqual(new Map());
  expect(server.lfs.objects.get(sha256("new"))).toEqual(Buffer.from("new"));
  expect(await download(lfs, ["new"])).toEqual(["new"]);
});

test("a server that admits only git-lfs admits us", async () => {
  const intercept = (request) => {
    const isKnown = /^git-lfs\//.test(request.headers["user-agent"]);
    return isKnown && (!isBatch(request) || JSON.parse(request.body).ref.name) ? undefined : { status: 403 };
  };
  const { lfs } = await serving([], { intercept });
  expect(await lfs.upload([fileOf("new")])).toEqual(new Map());
  expect(await download(lfs, ["new"])).toEqual(["new"]);
});

test.each([
  [{ "Transfer-Encoding": "chunked" }, "chunked", undefined],
  [{ "transfer-encoding": "chunked", "Content-Length": "3" }, "chunked", undefined],
  [{ "Content-Length": "99" }, undefined, "3"],
  [{ "Transfer-Encoding": "chunked", Authorization: `Basic ${btoa("a:b")}` }, "chunked", undefined],
])("an upload has the headers of its link, and one framing: %j", async (framing, encoding, length) => {
  const header = { ...framing, "Content-Type": "video/mp4", "X-Class": "cold" };
  const intercept = altering(({ actions, ...object }) => ({
    ...object,
    actions: Object.fromEntries(Object.entries(actions).map(([name, link]) => [name, { ...link, header }])),
  }));
  const { server, lfs } = await serving([], { intercept });
  expect(await lfs.upload([fileOf("new")])).toEqual(new Map());
  expect(await download(lfs, ["new"])).toEqual(["new"]);
  const headersOf = (wanted) => server.requests.find(({ method }) => method === wanted).headers;
  expect(headersOf("PUT")).toMatchObject({ "content-type": "video/mp4", "x-class": "cold" });
  expect(headersOf("PUT")["transfer-encoding"]).toBe(encoding);
  expect(headersOf("PUT")["content-length"]).toBe(length);
  expect(headersOf("GET")["transfer-encoding"]).toBeUndefined();
});

test("an object is lacking though the server signs a link to it", async () => {
  const { server, lfs } = await serving(["held"]);
  server.options.intercept = altering(({ oid, size }) => ({
    oid,
    size,
    actions: { download: { href: `${server.origin}/acme/demo.git/info/lfs/objects/${oid}` } },
  }));
  expect([...(await lfs.lacking([fileOf("held"), fileOf("absent")])).keys()]).toEqual([sha256("absent")]);
});

describe("an expired link", () => {
  /** The first batch's links answer 400, and carry `expiry`. */
  async function expiring(expiry, laterExpiry = {}) {
    let batches = 0;
    const mark = altering(({ actions, ...object }) => {
      const [name, { href }] = Object.entries(actions)[0];
      const link = batches++ === 0 ? { href: `${href}?old`, ...expiry } : { href, ...laterExpiry };
      return { ...object, actions: { ...actions, [name]: link } };
    });
    const intercept = (request, next) =>
      request.path.endsWith("?old") ? { status: 400 } : mark(request, next);
    const { server, lfs } = await serving(["one"], { intercept });
    return { lfs, statuses: () => server.requests.map(({ status }) => status) };
  }
  const past = { expires_at: "2020-01-01T00:00:00Z" };

  test.each([past, { expires_in: -1 }, { expires_in: 1, expires_at: "2999-01-01T00:00:00Z" }])(
    "is replaced before it is used: %j",
    async (expiry) => {
      const { lfs, statuses } = await expiring(expiry);
      expect(await download(lfs, ["one"])).toEqual(["one"]);
      expect(statuses()).toEqual([200, 200, 200]);
    },
  );

  test.each([{}, { expires_at: "0001-01-01T00:00:00Z" }])(
    "that gives no time is replaced once it is refused: %j",
    async (expiry) => {
      const { lfs, statuses } = await expiring(expiry);
      expect(await download(lfs, ["one"])).toEqual(["one"]);
      expect(statuses()).toEqual([200, 400, 200, 200]);
    },
  );

  test("is used if it is fresh, since our clock may be fast", async () => {
    const { lfs } = await expiring(past, past);
    expect(await download(lfs, ["one"])).toEqual(["one"]);
  });

  test("is replaced for an upload too", async () => {
    const { lfs } = await expiring(past);
    expect(await lfs.upload([fileOf("new")])).toEqual(new Map());
    expect(await download(lfs, ["new"])).toEqual(["new"]);
  });
});

describe("an upload with no verify action", () => {
  const notHeld = { code: "server", message: expect.stringContaining("does not hold it") };

  test("succeeds if the server then offers the object", async () => {
    const { server, lfs } = await serving([], { intercept: withoutVerify });
    expect(await lfs.upload([fileOf("new")])).toEqual(new Map());
    expect(server.requests.map(({ method }) => method)).toEqual(["POST", "PUT", "POST", "GET"]);
  });

  test("fails if the server drops the object", async () => {
    const intercept = (request, next) => (request.method === "PUT" ? {} : withoutVerify(request, next));
    const { lfs } = await serving([], { intercept });
    expect([...(await lfs.upload([fileOf("lost")])).values()]).toMatchObject([notHeld]);
  });

  test.each([{ status: 404 }, { headers: { "content-length": "2" }, body: "lo" }])(
    "fails if the server signs links without looking, and the link answers %j",
    async (reply) => {
      const { server, lfs } = await serving([]);
      const link = { href: `${server.origin}/bucket` };
      const sign = altering(({ oid, size }) => ({ oid, size, actions: { upload: link, download: link } }));
      server.options.intercept = (request, next) =>
        ({ PUT: {}, GET: reply })[request.method] ?? sign(request, next);
      expect([...(await lfs.upload([fileOf("lost")])).values()]).toMatchObject([notHeld]);
    },
  );

  test("fails if the server asks for nothing, and has nothing", async () => {
    const { lfs } = await serving([], { intercept: altering(({ oid, size }) => ({ oid, size })) });
    expect([...(await lfs.upload([fileOf("unsent")])).values()]).toMatchObject([notHeld]);
  });
});

describe("a failure is temporary", () => {
  const limited = { status: 429, headers: { "retry-after": "120" } };
  const hangUp = () => Promise.reject(new Error());

  test.each([
    ["a 429 from the batch API", () => limited, 120_000],
    ["a 429 from a link", (request) => (isBatch(request) ? undefined : limited), 120_000],
    ["a 503", () => ({ status: 503 }), undefined],
    ["a cut connection", hangUp, undefined],
    ["a 429 for one object", altering(({ oid }) => ({ oid, error: { code: 429 } })), undefined],
  ])("after %s", async (_, intercept, retryAfterMs) => {
    const { server, lfs } = await serving(["one"], { intercept });
    expect(await outcomesOf(lfs, ["one"])).toMatchObject([{ retryable: true, retryAfterMs }]);
    expect(server.requests.length).toBeLessThanOrEqual(5);
  });

  test("and an object's own error is asked about again", async () => {
    const errors = [{ code: 503 }, { code: 429 }];
    const intercept = altering((object) => ({ ...object, error: errors.shift() }));
    const { lfs } = await serving(["one"], { intercept });
    expect(await download(lfs, ["one"])).toEqual(["one"]);
  });

  test("unless the server lacks the object", async () => {
    const { lfs } = await serving([]);
    expect(await outcomesOf(lfs, ["one"])).toMatchObject([{ retryable: false }]);
  });

  test("and a server that asked for a long wait is left alone", async () => {
    const { server, lfs } = await serving(["one", "two"], { intercept: () => limited });
    await download(lfs, ["one"]);
    expect(await outcomesOf(lfs, ["two"])).toMatchObject([{ retryable: true }]);
    expect(server.requests).toHaveLength(1);
  });
});

test("an endless batch reply is cut off at a size that suits the objects asked for", async () => {
  function* endless() {
    yield '{"objects":[';
    for (;;) yield " ".repeat(65_536);
  }
  const { server, lfs } = await serving([], { intercept: () => ({ body: endless() }) });
  expect(await download(lfs, ["one"])).toEqual([expect.stringMatching(/more than 96.0 KiB about 1 object/)]);
  // The rest is what the sockets' buffers took.
  expect(server.bytesMoved).toBeLessThan(32 * 2 ** 20);
});

test("a body that stalls is given up after four tries", async () => {
  async function* stalled() {
    yield "o";
    await new Promise(() => {});
  }
  const intercept = (request) => (isBatch(request) ? undefined : { body: stalled() });
  const { server, lfs } = await serving(["one"], { intercept }, { stallTimeoutMs: 300 });
  expect(await outcomesOf(lfs, ["one"])).toMatchObject([{ retryable: true }]);
  expect(server.requests.filter(({ method }) => method === "GET")).toHaveLength(4);
});
