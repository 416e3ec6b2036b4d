// The build makes this module from page/.
export const html: string
/** Lets the page run its own script and style, and nothing else. */
export const policy: string
