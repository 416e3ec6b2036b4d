// The build generates this module from page/.
export const html: string
/** The Content-Security-Policy, which allows only the page's own script and style. */
export const policy: string
