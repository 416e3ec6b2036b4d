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

const list = payload(2000)
const many = (make) => Array.from({ length: 500 }, (_, index) => make(index))

/** Values whose size in the heap differs most from their size as JSON. */
export const VALUES = {
  'One record': (id) => ({ id, name: `product ${id}`, price: id + 0.5 }),
  'A list of records': (id) => list.map((item) => ({ ...item, name: `${item.name} ${id}` })),
  'A long text': (id) => `${id} €`.padEnd(2000),
  'Small numbers': () => many((index) => index % 10),
  'Empty objects': () => many(() => ({})),
  'An object keyed by ids': (id) => Object.fromEntries(many((index) => [`${id}-${index}`, 1])),
}
