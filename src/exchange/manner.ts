/**
 * Bit flags for how a handler handed its response to Node. Outer middleware can tell the ways
 * apart, and so can Node's encoding of header values, so a hit may have to repeat the handler's
 * way. The bit values are stored format.
 */
export type Manner = number

/** One `end` with a Buffer, after `Content-Length` was set. Most hits are sent like this. */
export const PLAIN: Manner = 0
/** The body was a string. */
export const AS_TEXT: Manner = 1
/** `writeHead` was called before the body. */
export const HEAD_FIRST: Manner = 2
/** The body came through `write`. */
export const STREAMED: Manner = 4
export const NO_LENGTH: Manner = 8
/** A header value has characters whose bytes depend on all the other flags. */
export const NON_ASCII: Manner = 16
/** `Content-Length` was set before `Content-Disposition`, which Node then encodes differently. */
export const LENGTH_FIRST: Manner = 32
