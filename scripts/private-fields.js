// Settings for ESLint's `no-restricted-syntax`. They keep other packages' private fields in few
// files, so that an upgrade of such a package has few places to check.
const PRIVATE = '/^_[a-zA-Z]/'

export const privateFields = [
  `MemberExpression[property.name=${PRIVATE}]`,
  `MemberExpression[property.value=${PRIVATE}]`,
  `ObjectPattern > Property[key.name=${PRIVATE}]`,
  `BinaryExpression[operator='in'][left.value=${PRIVATE}]`,
  `CallExpression[callee.object.name='Reflect'][arguments.1.value=${PRIVATE}]`,
  'CallExpression[callee.name=/^(?:hiddenField|symbolOn)$/]',
].map((selector) => ({
  selector,
  message: "Another package's private field belongs in src/host, or in an adapter's internals.ts.",
}))
