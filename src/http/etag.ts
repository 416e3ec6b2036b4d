import etag from 'etag'

/**
 * The strong ETag of a body. Express makes its own with the same package, so a client's copy stays
 * valid when a route begins or stops being cached.
 */
export const etagOf = (body: string | Buffer): string => etag(body)
