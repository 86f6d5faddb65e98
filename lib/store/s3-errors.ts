/** Reads the AWS SDK's errors: tells which failures are temporary, and converts them to errors with a remedy. */
import { messageOf, PackvaultError, systemCode, toPackvaultError } from "../base/errors.ts";
import { printable } from "../base/text.ts";

interface SdkError {
  name?: string;
  Code?: string;
  $metadata?: { httpStatusCode?: number; attempts?: number };
  $response?: { headers?: Record<string, string> };
}

/** Returns the service's name for a failure, such as `NoSuchKey`. */
export const nameOf = (error: unknown): string => (error as SdkError).name ?? "";
/** Returns the HTTP status of a failure, if there was a reply. */
export const statusOf = (error: unknown): number | undefined => (error as SdkError).$metadata?.httpStatusCode;
/** Whether the SDK sent the request more than once before it failed. */
export const wasRetried = (error: unknown): boolean => ((error as SdkError).$metadata?.attempts ?? 1) > 1;

/** Returns the bucket's region, if the error is S3's refusal of a request that was sent to another region. */
export function bucketRegionOf(error: unknown): string | undefined {
  const region = (error as SdkError).$response?.headers?.["x-amz-bucket-region"] ?? "";
  return [301, 307, 400].includes(statusOf(error) ?? 0) && /^[\w-]+$/.test(region) ? region : undefined;
}

/** The SDK's message when the reply has none. Some services send only a code. */
const noMessage = "UnknownError";

/** Whether the reply came from something other than an S3 API, such as a web page. */
function isNotFromS3(error: unknown): boolean {
  if (messageOf(error) === noMessage) return !(error as SdkError).Code;
  return nameOf(error) === "UnprovenReply" || /XML parse error/.test(messageOf(error));
}

const checkRegion = "Set AWS_REGION to the bucket's region.";
const checkKeys = "Check the AWS credentials in use (AWS_PROFILE, or AWS_ACCESS_KEY_ID and its secret).";

/** What to tell the user, by the name of the error. */
const remedies: Record<string, string> = {
  NoSuchBucket: "Create it, or check the store's location.",
  AccessDenied:
    "The role needs s3:ListBucket on the bucket, and the right to this operation on its objects and KMS key.",
  CredentialsProviderError: "Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.",
  InvalidAccessKeyId: checkKeys,
  SignatureDoesNotMatch: checkKeys,
  InvalidToken: checkKeys,
  ExpiredToken: "Renew the AWS credentials.",
  InvalidObjectState: "The object is in cold storage: restore it in S3 first.",
  InvalidStorageClass: "This service lacks that storage class: unset PACKVAULT_STORAGE_CLASS.",
  NotImplemented: "The service must support conditional writes; `packvault doctor` checks that.",
  RequestTimeTooSkewed: "Set this machine's clock.",
  PermanentRedirect: checkRegion,
  AuthorizationHeaderMalformed: checkRegion,
  IllegalLocationConstraintException: checkRegion,
};

const networkRemedies: [RegExp, string][] = [
  [/^E(CONNREFUSED|NOTFOUND)$/, "Check the network, HTTPS_PROXY, AWS_REGION and AWS_ENDPOINT_URL."],
  [/^EPROTO$|WRONG_VERSION/, "If the service has no TLS, start AWS_ENDPOINT_URL with http://."],
  [
    /SELF_SIGNED|^UNABLE_TO_/,
    "To trust a private certificate authority, set NODE_EXTRA_CA_CERTS or PACKVAULT_CA_CERTS.",
  ],
];

const temporaryNames =
  /^(TimeoutError|RequestTimeout|SlowDown|InternalError|BadDigest|NoSuchUpload|UnprovenReply)$/;
const temporaryCodes =
  /^E(CONN\w+|PIPE|TIMEDOUT|HOSTUNREACH|NET\w+|NOTFOUND|AI_AGAIN|RR_STREAM_PREMATURE_CLOSE)$/;

/** Whether a failure is temporary, so that the same request may succeed later. */
export function isTemporary(error: unknown): boolean {
  if (error instanceof PackvaultError) return error.retryable;
  const status = statusOf(error) ?? 0;
  if (temporaryNames.test(nameOf(error)) || temporaryCodes.test(systemCode(error) ?? "")) return true;
  return [408, 409, 429].includes(status) || (status >= 500 && status !== 501 && status !== 507);
}

/** Converts what the SDK threw, while trying to `verb` the object at `url`, to a PackvaultError. */
export function s3Error(verb: string, url: string, error: unknown): PackvaultError {
  const name = nameOf(error);
  if (error instanceof PackvaultError || name === "AbortError") return toPackvaultError(error);
  const httpStatus = statusOf(error);
  const problem = printable(`cannot ${verb} ${url}: ${describeFailure(error, url)}`);
  if (httpStatus === 507 || /StorageFull|QuotaExceeded/.test(name)) {
    const remedy = "The store is full: free some space there, or raise its quota.";
    return new PackvaultError("disk-full", problem, { remedy, httpStatus, cause: error });
  }
  return new PackvaultError("store", problem, {
    remedy: remedyFor(error),
    retryable: isTemporary(error),
    httpStatus,
    cause: error,
  });
}

function remedyFor(error: unknown): string | undefined {
  if (isNotFromS3(error)) return "Check that AWS_ENDPOINT_URL, if it is set, is the service's S3 API.";
  const code = systemCode(error) ?? "";
  return networkRemedies.find(([pattern]) => pattern.test(code))?.[1] ?? remedies[nameOf(error)];
}

/** Describes a failure in a few words, for an error's message. */
function describeFailure(error: unknown, url: string): string {
  const name = nameOf(error);
  const status = statusOf(error);
  if (name === "NoSuchBucket") return `the bucket ${url.split("/")[2]} does not exist (${name})`;
  if (name === "CredentialsProviderError") return `no usable AWS credentials (${messageOf(error)})`;
  if (isNotFromS3(error)) return `the reply is not one of S3's (HTTP ${status})`;
  if (messageOf(error) === noMessage) return `${name} (HTTP ${status})`;
  // When every address of a host refuses the connection, the error has a code and no message.
  const words = messageOf(error).split("\n")[0] || systemCode(error);
  return status === undefined ? `${words}` : `${words} (${name}, HTTP ${status})`;
}
