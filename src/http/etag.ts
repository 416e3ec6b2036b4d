import etag from 'etag'

/**
 * The strong ETag of a body. Express makes its own with the same package, so a client's copy stays
 * valid when a route begins or stops being cached.
 */
export const etagOf = (body: string | Buffer): string => etag(body)

/** True if an ETag is a hash of its body by that package, and not a version that an app chose. */
export const isBodyHash = (value: string): boolean => /^(?:W\/)?"[\da-f]+-[\w+/]{27}"$/.test(value)
