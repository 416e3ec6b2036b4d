/** A list of products whose JSON is about `bytes` long. The same on every run. */
export function payload(bytes) {
  const words = 'steel glass oak linen copper matte small large round slim classic folding'.split(
    ' ',
  )
  let seed = 1
  const random = (below) => (seed = (seed * 48271) % 2147483647) % below
  const items = []
  for (let length = 2; length < bytes; length += JSON.stringify(items.at(-1)).length + 1) {
    const name = Array.from({ length: 3 }, () => words[random(words.length)]).join(' ')
    items.push({ id: random(1e6), name, price: random(1e4) / 100, inStock: random(2) === 1 })
  }
  return items
}
