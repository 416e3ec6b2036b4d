export const memory = { name: 'memory', options: () => ({}) }

export const stores = [memory]
