import { S3Client, type S3ClientConfig } from "@aws-sdk/client-s3";
import { networkSettings } from "../base/aws-network.ts";
import { PackvaultError } from "../base/errors.ts";
import { bucketRegionOf } from "./s3-errors.ts";
import { demandProof } from "./s3-replies.ts";
import type { StoreOptions } from "./store.ts";

/** A client for one bucket, and its endpoint if one was set. */
export async function createS3Client(
  options: StoreOptions = {},
): Promise<{ client: S3Client; endpoint: string | undefined }> {
  const { stallTimeoutMs = 30_000 } = options;
  // On Node 20 the SDK warns about its own future releases, which a user of ours cannot act on.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
  const config: S3ClientConfig = {
    endpoint: checkEndpoint(options.endpoint),
    maxAttempts: process.env.AWS_MAX_ATTEMPTS ? undefined : 5,
    // Every upload carries Content-MD5 instead: the one checksum that all S3 services verify.
    requestChecksumCalculation: "WHEN_REQUIRED",
    responseChecksumValidation: "WHEN_REQUIRED",
    ...networkSettings({
      connectionTimeoutMs: Math.min(stallTimeoutMs, 10_000),
      stallTimeoutMs,
      maxSockets: 256,
    }),
  };

  // Only a client can say what the SDK's environment variables and files amount to. It sends nothing.
  const configured = new S3Client(config).config;
  // Any region will do to begin with, since S3 names the bucket's own.
  let region = await configured.region().catch(() => "us-east-1");
  const endpoint = options.endpoint || checkEndpoint(await configured.serviceConfiguredEndpoint?.());
  const client = new S3Client({
    ...config,
    region: () => Promise.resolve(region),
    // Other services seldom have a host name for each bucket.
    forcePathStyle: Boolean(endpoint),
  });
  // The SDK's followRegionRedirects forgets the answer, so it sends every request twice.
  client.middlewareStack.add(
    (next) => async (request) => {
      const tried = region;
      try {
        return await next(request);
      } catch (error) {
        const named = bucketRegionOf(error);
        if (named === undefined || named === tried) throw error;
        region = named;
        return next(request);
      }
    },
    { name: "learnRegion", step: "initialize" },
  );
  demandProof(client);
  return { client, endpoint };
}

function checkEndpoint(endpoint: string | undefined): string | undefined {
  if (!endpoint || (/^\s*https?:\/\//i.test(endpoint) && URL.canParse(endpoint))) return endpoint;
  throw new PackvaultError("usage", "the S3 endpoint is not an HTTP or HTTPS URL", {
    remedy: "Write AWS_ENDPOINT_URL like https://s3.example.com or http://localhost:9000.",
  });
}
